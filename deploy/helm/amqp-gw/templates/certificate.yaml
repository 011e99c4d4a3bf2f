{{- range include "amqp-gw.servers" . | mustFromJson }}
{{- $request := .values.tls.certManager }}
{{- if $request.enabled }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  name: {{ .name }}
  labels:
    {{- include "amqp-gw.labels" (list $ .component) | nindent 4 }}
spec:
  secretName: {{ .tlsSecret }}
  dnsNames: {{ toJson .dnsNames }}
  {{- range $field, $value := pick $request "issuerRef" "privateKey" "duration" "renewBefore" }}
  {{- if $value }}
  {{ $field }}: {{ toJson $value }}
  {{- end }}
  {{- end }}
{{- end }}
{{- end }}
