{{/*
The gateway and the SACRED server are one program, so one set of templates serves both. This gives them as a JSON list:

  name, component  The objects' name, and the label of that name.
  prefix, values   Where its values are, for messages, and those values.
  args, env        The container's.
  listeners        Those that are enabled, by name.
  settings, files  The settings file, and the ConfigMap's other files.
  readAtStart      The settings that it does not reload.
  stopSeconds      How long it may need after SIGTERM.
  tlsSecret        The Secret with its certificate, if any.
  dnsNames         What cert-manager is asked for.
  volumes          Each with a name, a path and a source.
*/}}
{{- define "amqp-gw.servers" -}}
{{- $servers := list (include "amqp-gw.gateway" . | mustFromJson) -}}
{{- if .Values.sacred.enabled -}}
  {{- $servers = append $servers (include "amqp-gw.sacred" . | mustFromJson) -}}
{{- end -}}
{{- toJson $servers -}}
{{- end -}}

{{/* Takes the root and a server with its name, prefix and values, and adds what both kinds have in common. */}}
{{- define "amqp-gw.addCommon" -}}
{{- $root := first . -}}
{{- $server := last . -}}
{{- $values := $server.values -}}
{{- include "amqp-gw.checkValues" $server -}}
{{- $settings := deepCopy ($values.settings | default dict) -}}
{{- $_ := set $settings "admin" (printf ":%d" (int $values.adminPort)) -}}
{{- $volumes := list (dict "name" "config" "path" "/etc/amqp-gw/config" "source" (dict "configMap" (dict "name" $server.name))) -}}
{{- $tlsSecret := $values.tls.certManager.enabled | ternary (printf "%s-tls" $server.name) $values.tls.existingSecret -}}
{{- if $tlsSecret -}}
  {{- $_ = set $settings "tls_cert" "/etc/amqp-gw/tls/tls.crt" -}}
  {{- $_ = set $settings "tls_key" "/etc/amqp-gw/tls/tls.key" -}}
  {{- $volumes = append $volumes (dict "name" "tls" "path" "/etc/amqp-gw/tls" "source" (dict "secret" (dict "secretName" $tlsSecret))) -}}
{{- end -}}
{{- with $values.existingSecret -}}
  {{- $volumes = append $volumes (dict "name" "secrets" "path" "/etc/amqp-gw/secrets" "source" (dict "secret" (dict "secretName" .))) -}}
{{- end -}}
{{- range $i, $secret := $values.extraSecrets -}}
  {{- $path := printf "/etc/amqp-gw/extra/%s" $secret -}}
  {{- $volumes = append $volumes (dict "name" (printf "extra-%d" $i) "path" $path "source" (dict "secret" (dict "secretName" $secret))) -}}
{{- end -}}
{{- $_ = set $server "settings" $settings -}}
{{- $_ = set $server "files" (deepCopy ($values.files | default dict)) -}}
{{- $_ = set $server "volumes" $volumes -}}
{{- $_ = set $server "tlsSecret" $tlsSecret -}}
{{- $_ = set $server "env" (list (dict "name" "AMQP_GW_CONFIG" "value" "/etc/amqp-gw/config/amqp-gw.yaml")) -}}
{{- $inNamespace := printf "%s.%s" $server.name $root.Release.Namespace -}}
{{- $_ = set $server "dnsNames" (list (printf "%s.svc" $inNamespace) (printf "%s.svc.cluster.local" $inNamespace) $inNamespace $server.name) -}}
{{- end -}}

{{- define "amqp-gw.gateway" -}}
{{- $name := include "amqp-gw.fullname" . -}}
{{- $server := dict "name" $name "component" "gateway" "prefix" "" "values" .Values "args" (list "serve") "listeners" dict -}}
{{- include "amqp-gw.addCommon" (list . $server) -}}
{{- $settings := $server.settings -}}
{{- $_ := set $server "dnsNames" (.Values.tls.certManager.dnsNames | default $server.dnsNames) -}}

{{- $urls := list -}}
{{- range $scheme, $listener := .Values.listeners -}}
  {{- if $listener.enabled -}}
    {{- $_ = set $server.listeners $scheme $listener -}}
    {{- $urls = append $urls (printf "%s://:%d" $scheme (int $listener.containerPort)) -}}
  {{- end -}}
{{- end -}}
{{- $_ = set $settings "listen" $urls -}}

{{- with .Values.policy -}}
  {{- $_ = set $server.files "policy.yaml" . -}}
  {{- $_ = set $settings "policy_file" "/etc/amqp-gw/config/policy.yaml" -}}
{{- end -}}

{{- if .Values.redis.enabled -}}
  {{- $secret := dict "name" .Values.redis.existingSecret "key" .Values.redis.passwordKey -}}
  {{- $url := printf "redis://:$(REDIS_PASSWORD)@%s-redis.%s.svc:6379" $name .Release.Namespace -}}
  {{- $_ = set $server "env" (concat $server.env (list
    (dict "name" "REDIS_PASSWORD" "valueFrom" (dict "secretKeyRef" $secret))
    (dict "name" "AMQP_GW_REDIS_URL" "value" $url))) -}}
{{- end -}}

{{- if .Values.sacred.enabled -}}
  {{- $sacred := include "amqp-gw.sacred" . | mustFromJson -}}
  {{- $items := list (dict "key" .Values.sacred.tls.caKey "path" "ca.crt") -}}
  {{- $source := dict "secret" (dict "secretName" $sacred.tlsSecret "items" $items) -}}
  {{- $_ = set $server "volumes" (append $server.volumes (dict "name" "sacred" "path" "/etc/amqp-gw/sacred" "source" $source)) -}}
  {{- if and .Values.sacred.checkLogins (or $settings.upstream $settings.upstream_file) -}}
    {{- $_ = set $settings "sacred" (printf "sacred://%s:%d" (first $sacred.dnsNames) (int $sacred.listeners.sacred.port)) -}}
    {{- $_ = set $settings "sacred_ca" ($settings.sacred_ca | default "/etc/amqp-gw/sacred/ca.crt") -}}
    {{- with $settings.sacred_realm | default $sacred.settings.sacred_realm }}{{ $_ = set $settings "sacred_realm" . }}{{ end -}}
  {{- end -}}
{{- end -}}

{{- $readAtStart := pick $settings "listen" "admin" "reuse_port" "log_level" "log_format" -}}
{{- $_ = set $readAtStart "redis" (not (empty (or $settings.redis_url $settings.redis_url_file))) -}}
{{- $_ = set $server "readAtStart" $readAtStart -}}

{{- /* After its drain the gateway takes up to 5 s to close connections. The other 10 s are for a busy node. */ -}}
{{- $drain := hasKey $settings "drain_grace" | ternary $settings.drain_grace "5s" -}}
{{- $_ = set $server "stopSeconds" (add (include "amqp-gw.seconds" $drain) 15) -}}

{{- include "amqp-gw.checkGateway" $server -}}
{{- include "amqp-gw.checkServer" $server -}}
{{- toJson $server -}}
{{- end -}}

{{- define "amqp-gw.sacred" -}}
{{- $values := .Values.sacred -}}
{{- $name := printf "%s-sacred" (include "amqp-gw.fullname" .) -}}
{{- $server := dict "name" $name "component" "sacred" "prefix" "sacred." "values" $values "args" (list "sacred" "serve") "listeners" $values.listeners -}}
{{- include "amqp-gw.addCommon" (list . $server) -}}
{{- $_ := set $server.settings "sacred_listen" (printf ":%d" (int $values.listeners.sacred.containerPort)) -}}
{{- $_ = set $server "dnsNames" (concat $server.dnsNames ($values.tls.certManager.dnsNames | default list) | uniq) -}}
{{- $_ = set $server "readAtStart" $server.settings -}}
{{- /* It gives requests in flight 3 s. */ -}}
{{- $_ = set $server "stopSeconds" 15 -}}
{{- include "amqp-gw.checkSacred" $server -}}
{{- include "amqp-gw.checkServer" $server -}}
{{- toJson $server -}}
{{- end -}}
