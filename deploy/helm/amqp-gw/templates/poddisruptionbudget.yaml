{{- range include "amqp-gw.servers" . | mustFromJson }}
{{- if .values.podDisruptionBudget.enabled }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ .name }}
  labels:
    {{- include "amqp-gw.labels" (list $ .component) | nindent 4 }}
spec:
  maxUnavailable: {{ toJson .values.podDisruptionBudget.maxUnavailable }}
  # No pod is ready while the broker or store is down, and that must not block the drain of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app: {{ .name }}}
{{- end }}
{{- end }}
