{{- range include "amqp-gw.servers" . | mustFromJson }}
---
apiVersion: v1
kind: ConfigMap
data:
  {{- set .files "amqp-gw.yaml" (printf "%s\n" (toYaml .settings)) | toYaml | nindent 2 }}
{{- /* The data comes first, because Helm trims the end of a document, and so would change the last file. */}}
metadata:
  name: {{ .name }}
  labels:
    {{- include "amqp-gw.labels" (list $ .component) | nindent 4 }}
{{- end }}
