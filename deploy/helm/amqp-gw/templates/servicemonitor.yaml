{{- if .Values.serviceMonitor.enabled }}
{{- range include "amqp-gw.servers" . | mustFromJson }}
---
# The admin port has a Service of its own, so that no balancer exposes it.
apiVersion: v1
kind: Service
metadata:
  name: {{ .name }}-metrics
  labels:
    {{- include "amqp-gw.labels" (list $ "metrics") | nindent 4 }}
spec:
  clusterIP: None
  # The metrics of a pod that is not ready say why.
  publishNotReadyAddresses: true
  selector: {app: {{ .name }}}
  ports:
    - {name: admin, port: {{ int .values.adminPort }}, targetPort: admin}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: {{ include "amqp-gw.fullname" . }}
  labels:
    {{- include "amqp-gw.labels" (list . "metrics" .Values.serviceMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: {{ .Chart.Name }}
      app.kubernetes.io/instance: {{ quote .Release.Name }}
      app.kubernetes.io/component: metrics
  endpoints:
    - port: admin
      path: /metrics
      {{- range $field, $value := pick .Values.serviceMonitor "interval" "relabelings" "metricRelabelings" }}
      {{- if $value }}
      {{ $field }}: {{ toJson $value }}
      {{- end }}
      {{- end }}
{{- end }}
