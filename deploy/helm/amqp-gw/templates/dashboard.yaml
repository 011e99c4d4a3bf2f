{{- if .Values.dashboard.enabled }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "amqp-gw.fullname" . }}-dashboard
  labels:
    {{- include "amqp-gw.labels" (list . "metrics" .Values.dashboard.labels) | nindent 4 }}
  {{- with .Values.dashboard.annotations }}
  annotations:
    {{- toYaml . | nindent 4 }}
  {{- end }}
data:
  amqp-gw.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
