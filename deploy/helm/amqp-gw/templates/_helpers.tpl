{{/* The name leaves room for the longest suffix, -sacred-metrics, within 63 characters. */}}
{{- define "amqp-gw.fullname" -}}
{{- $name := contains .Chart.Name .Release.Name | ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) -}}
{{- $name = .Values.fullnameOverride | default $name | replace "." "-" | trunc 48 | trimAll "-" -}}
{{- if not (regexMatch "^[a-z]" $name) -}}
  {{- fail (printf "a Service cannot be called %s; set fullnameOverride to a name that starts with a letter" $name) -}}
{{- end -}}
{{- $name -}}
{{- end -}}

{{/* Takes the root, the component, and any further maps of labels. The chart's own labels win. */}}
{{- define "amqp-gw.labels" -}}
{{- $root := first . -}}
{{- $labels := dict
  "app.kubernetes.io/name" $root.Chart.Name
  "app.kubernetes.io/instance" $root.Release.Name
  "app.kubernetes.io/component" (index . 1)
  "app.kubernetes.io/managed-by" $root.Release.Service -}}
{{- range append (slice . 2) $root.Values.commonLabels -}}
  {{- $labels = merge $labels (. | default dict) -}}
{{- end -}}
{{- toYaml $labels -}}
{{- end -}}

{{/* Takes the name of an image's value and that value. */}}
{{- define "amqp-gw.image" -}}
{{- $image := last . -}}
{{- if not (and $image.repository (or $image.tag $image.digest)) -}}
  {{- fail (printf "set %s.repository, and its tag or digest. No image of amqp-gw is published: build the Dockerfile and push it to your registry" (first .)) -}}
{{- end -}}
image: {{ list (list $image.repository $image.tag | compact | join ":") $image.digest | compact | join "@" | quote }}
{{- with $image.pullPolicy }}
imagePullPolicy: {{ . }}
{{- end -}}
{{- end -}}

{{/* Takes the root and a component's values, and gives the fields of a pod that pass through. */}}
{{- define "amqp-gw.podFields" -}}
{{- $values := last . -}}
{{- $fields := dict "automountServiceAccountToken" ($values.automountServiceAccountToken | default false) "enableServiceLinks" false -}}
{{- $given := pick $values "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" -}}
{{- $_ := set $given "securityContext" $values.podSecurityContext -}}
{{- $_ = set $given "imagePullSecrets" (first .).Values.imagePullSecrets -}}
{{- range $field, $value := $given -}}
  {{- if $value }}{{ $_ = set $fields $field $value }}{{ end -}}
{{- end -}}
{{- toYaml $fields -}}
{{- end -}}

{{/* Rounds a Go duration up to seconds. Helm 3 parses one only to add it to a date, here the epoch. */}}
{{- define "amqp-gw.seconds" -}}
{{- toDate "2006-01-02Z07:00" "1970-01-01Z" | mustDateModify (toString .) | mustDateModify "999999999ns" | unixEpoch -}}
{{- end -}}

{{/* Gives "true" for each way in which the gateway lets a switch be written as on. */}}
{{- define "amqp-gw.isOn" -}}
{{- if has (toString .) (list "true" "on" "yes") }}true{{ end -}}
{{- end -}}
