{{- range include "amqp-gw.servers" . | mustFromJson }}
{{- $service := .values.service }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ .name }}
  labels:
    {{- include "amqp-gw.labels" (list $ .component) | nindent 4 }}
  {{- with $service.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ $service.type }}
  {{- if ne $service.type "ClusterIP" }}
  # Local keeps clients' addresses, for the policy and the login back-off.
  externalTrafficPolicy: {{ $service.externalTrafficPolicy }}
  {{- end }}
  {{- if and $service.loadBalancerClass (eq $service.type "LoadBalancer") }}
  loadBalancerClass: {{ quote $service.loadBalancerClass }}
  {{- end }}
  {{- with $service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {app: {{ .name }}}
  ports:
    {{- range $name, $listener := .listeners }}
    - {name: {{ $name }}, port: {{ int $listener.port }}, targetPort: {{ $name }}{{ with $listener.nodePort }}, nodePort: {{ int . }}{{ end }}}
    {{- end }}
{{- end }}
