{{- if .Values.prometheusRule.enabled }}
{{- if not .Values.serviceMonitor.enabled }}
  {{- fail "the alerts select by the labels that the ServiceMonitor gives; set serviceMonitor.enabled too" }}
{{- end }}
{{- $values := .Values.prometheusRule }}
{{- $name := include "amqp-gw.fullname" . }}
{{- $scope := printf `namespace="%s",service=~"%s(-sacred)?-metrics"` .Release.Namespace $name }}
{{- $group := first (.Files.Get "files/alerts.yaml" | fromYaml).groups }}
{{- $known := list }}
{{- $rules := list }}
{{- range $group.rules }}
  {{- $known = append $known .alert }}
  {{- if not (has .alert ($values.disabled | default list)) }}
    {{- /* Every metric gets the scope in braces, which then merge with any that it had. */}}
    {{- $scoped := regexReplaceAll `\b(amqp_gw_\w+|up)\b` .expr (printf "${1}{%s}" $scope) | replace "}{" "," }}
    {{- $rules = append $rules (mergeOverwrite . (dict "expr" $scoped "labels" ($values.alertLabels | default dict))) }}
  {{- end }}
{{- end }}
{{- range $values.disabled }}
  {{- if not (has . $known) }}
    {{- fail (printf "prometheusRule.disabled: there is no alert called %s; choose from %s" . (join ", " $known)) }}
  {{- end }}
{{- end }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ $name }}
  labels:
    {{- include "amqp-gw.labels" (list . "metrics" $values.labels) | nindent 4 }}
spec:
  groups:
    {{- list (set $group "rules" $rules) | toYaml | nindent 4 }}
{{- end }}
