{{/*
These refuse what values.schema.json cannot express, or not with a useful message. Each takes a server of _servers.tpl.
They cover what the chart decides. Whether the settings agree with each other is for `amqp-gw check` to say.
*/}}

{{/* This one runs before the chart has added anything. */}}
{{- define "amqp-gw.checkValues" -}}
{{- $p := .prefix -}}
{{- $tls := .values.tls -}}
{{- $settings := .values.settings | default dict -}}
{{- range $key, $value := dict "listen" "listeners" "sacred_listen" "listeners" "admin" "adminPort" -}}
  {{- if hasKey $settings $key -}}
    {{- fail (printf "%ssettings.%s must agree with the pod's ports, so the chart sets it; use %s%s" $p $key $p $value) -}}
  {{- end -}}
{{- end -}}
{{- if and $tls.existingSecret $tls.certManager.enabled -}}
  {{- fail (printf "set only one of %stls.existingSecret and %stls.certManager.enabled" $p $p) -}}
{{- end -}}
{{- if and $tls.certManager.enabled (not ($tls.certManager.issuerRef).name) -}}
  {{- fail (printf "set %stls.certManager.issuerRef.name to the issuer that signs the certificate" $p) -}}
{{- end -}}
{{- if and (or $tls.existingSecret $tls.certManager.enabled) (or $settings.tls_cert $settings.tls_key) -}}
  {{- fail (printf "%stls would replace the certificate in %ssettings; keep one of the two" $p $p) -}}
{{- end -}}
{{- if regexMatch "^-?[1-9][0-9]*$" (toString $settings.drain_grace) -}}
  {{- fail (printf "%ssettings.drain_grace needs a unit, as in 20s" $p) -}}
{{- end -}}
{{- range .values.extraEnv -}}
  {{- if hasPrefix "AMQP_GW_" .name -}}
    {{- fail (printf "%sextraEnv: %s would override the settings unseen by the chart; move it to %ssettings" $p .name $p) -}}
  {{- end -}}
{{- end -}}
{{- if hasKey (.values.files | default dict) "amqp-gw.yaml" -}}
  {{- fail (printf "%sfiles: amqp-gw.yaml is made from %ssettings; choose another name" $p $p) -}}
{{- end -}}
{{- end -}}

{{- define "amqp-gw.checkGateway" -}}
{{- $given := .values.settings | default dict -}}
{{- $hasTopRoute := or $given.upstream $given.upstream_file -}}
{{- if not (or $hasTopRoute $given.routes) -}}
  {{- fail "name the broker in settings.upstream, settings.upstream_file or settings.routes" -}}
{{- end -}}
{{- if not .listeners -}}
  {{- fail "no client could connect; enable one of listeners" -}}
{{- end -}}
{{- $plaintext := include "amqp-gw.isOn" $given.allow_plaintext -}}
{{- $hasCertificate := .settings.tls_cert -}}
{{- range $given.routes }}{{ $hasCertificate = or $hasCertificate .tls_cert }}{{ end -}}
{{- if and .listeners.ws (not $plaintext) -}}
  {{- fail "listeners.ws has no TLS; use listeners.wss, or set settings.allow_plaintext" -}}
{{- end -}}
{{- if and (not $hasCertificate) (or .listeners.amqps .listeners.wss (not $plaintext)) -}}
  {{- fail "the listeners need a certificate; set tls.existingSecret or tls.certManager.enabled" -}}
{{- end -}}
{{- if .values.policy -}}
  {{- if or $given.policy_file (hasKey (.values.files | default dict) "policy.yaml") -}}
    {{- fail "policy would replace settings.policy_file or the policy.yaml of files; keep one of them" -}}
  {{- else if not $hasTopRoute -}}
    {{- fail "policy would have no effect, as routes do not inherit it; put it in files, and name it in each route's policy_file" -}}
  {{- end -}}
{{- end -}}
{{- if .values.redis.enabled -}}
  {{- if or $given.redis_url $given.redis_url_file -}}
    {{- fail "redis.enabled would replace the Redis in settings; keep one of the two" -}}
  {{- else if not .values.redis.existingSecret -}}
    {{- fail (printf "set redis.existingSecret to a Secret with the key %s" .values.redis.passwordKey) -}}
  {{- end -}}
{{- end -}}
{{- if and .values.sacred.enabled .values.sacred.checkLogins (or $given.sacred $given.ldap_url) -}}
  {{- fail "settings already name a SACRED or LDAP server for logins; remove it, or set sacred.checkLogins to false" -}}
{{- end -}}
{{- end -}}

{{- define "amqp-gw.checkSacred" -}}
{{- if not .tlsSecret -}}
  {{- fail "the SACRED server needs a certificate; set sacred.tls.existingSecret or sacred.tls.certManager.enabled" -}}
{{- end -}}
{{- if not .settings.sacred_store_file -}}
  {{- fail "a pod keeps no files, so sacred.settings.sacred_store_file must name a file with a postgres:// URL" -}}
{{- end -}}
{{- end -}}

{{- define "amqp-gw.checkServer" -}}
{{- $p := .prefix -}}
{{- $podPorts := dict (toString (int .values.adminPort)) "adminPort" -}}
{{- $servicePorts := dict -}}
{{- range $name, $listener := .listeners -}}
  {{- $podPort := toString (int $listener.containerPort) -}}
  {{- $servicePort := toString (int $listener.port) -}}
  {{- with or (get $podPorts $podPort) (get $servicePorts $servicePort) -}}
    {{- fail (printf "%slisteners.%s has the same port as %s%s" $p $name $p .) -}}
  {{- end -}}
  {{- $_ := set $podPorts $podPort (printf "listeners.%s" $name) -}}
  {{- $_ = set $servicePorts $servicePort (printf "listeners.%s" $name) -}}
  {{- if and $listener.nodePort (eq $.values.service.type "ClusterIP") -}}
    {{- fail (printf "%slisteners.%s.nodePort needs a %sservice.type of NodePort or LoadBalancer" $p $name $p) -}}
  {{- end -}}
{{- end -}}
{{- if and .values.service.loadBalancerSourceRanges (ne .values.service.type "LoadBalancer") -}}
  {{- fail (printf "%sservice.loadBalancerSourceRanges would keep nobody out, since the type is not LoadBalancer" $p) -}}
{{- end -}}
{{- $volumes := list -}}
{{- range concat .volumes (.values.extraVolumes | default list) -}}
  {{- if has .name $volumes }}{{ fail (printf "%sextraVolumes: the name %s is taken" $p .name) }}{{ end -}}
  {{- $volumes = append $volumes .name -}}
{{- end -}}
{{- range .values.extraVolumeMounts -}}
  {{- if not (has .name $volumes) }}{{ fail (printf "%sextraVolumeMounts: there is no volume called %s" $p .name) }}{{ end -}}
{{- end -}}
{{- range $name, $text := .files -}}
  {{- /* Helm would replace each byte that is not UTF-8, and a name in a policy would change unnoticed. */ -}}
  {{- if regexMatch `[\x00\x{FFFD}]` $text -}}
    {{- fail (printf "%s is not UTF-8, which is all that a ConfigMap can hold; save it as that" $name) -}}
  {{- else if contains "PRIVATE KEY-----" $text -}}
    {{- fail (printf "%sfiles: %s holds a private key, which must not be in a ConfigMap; put it in %sexistingSecret" $p $name $p) -}}
  {{- end -}}
{{- end -}}
{{- include "amqp-gw.checkSettings" (list . (printf "%ssettings" $p) .settings) -}}
{{- end -}}

{{/* Takes a server, the place of a map of settings, and that map. It descends into routes and issuers. */}}
{{- define "amqp-gw.checkSettings" -}}
{{- $server := first . -}}
{{- $place := index . 1 -}}
{{- range $key, $value := last . -}}
  {{- $where := printf "%s.%s" $place $key -}}
  {{- if has $key (list "routes" "issuers") -}}
    {{- range $i, $entry := $value -}}
      {{- include "amqp-gw.checkSettings" (list $server (printf "%s[%v]" $where $i) $entry) -}}
    {{- end -}}
  {{- else if hasPrefix "acme_" $key -}}
    {{- fail (printf "%s: the pods have no shared folder and no port for ACME; use %stls.certManager with an ACME issuer" $where $server.prefix) -}}
  {{- else if or (regexMatch "_password$|_token$|^sacred_store(_key)?$" $key) (regexMatch "://.*(@|password=)" (toString $value)) -}}
    {{- fail (printf "%s holds a secret, which must not be in a ConfigMap; put it in %sexistingSecret, and name it with %s_file: /etc/amqp-gw/secrets/KEY" $where $server.prefix $key) -}}
  {{- else if regexMatch "_(file|ca|cert|key|crl)$" $key -}}
    {{- range join "," $value | splitList "," | compact -}}
      {{- include "amqp-gw.checkFile" (list $server $where (trim .)) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end -}}

{{/* Takes a server, a setting's place and a file that it names. Files outside the chart's folders may be the image's. */}}
{{- define "amqp-gw.checkFile" -}}
{{- $server := first . -}}
{{- $where := index . 1 -}}
{{- $p := $server.prefix -}}
{{- $path := isAbs (last .) | ternary (last .) (printf "/etc/amqp-gw/config/%s" (last .)) | clean -}}
{{- $mounted := false -}}
{{- range $server.volumes }}{{ $mounted = or $mounted (eq (dir $path) .path) }}{{ end -}}
{{- range $server.values.extraVolumeMounts }}{{ $mounted = or $mounted (hasPrefix (printf "%s/" (clean .mountPath)) (printf "%s/" $path)) }}{{ end -}}
{{- if eq (dir $path) "/etc/amqp-gw/config" -}}
  {{- if not (regexMatch "(policy_file|jwks_file|_ca|_cert|_crl)$" $where) -}}
    {{- fail (printf "%s names a secret, which must not be in a ConfigMap; put it in %sexistingSecret, and write /etc/amqp-gw/secrets/%s" $where $p (base $path)) -}}
  {{- else if not (hasKey $server.files (base $path)) -}}
    {{- fail (printf "%s names %s, which is not in %sfiles" $where (base $path) $p) -}}
  {{- end -}}
{{- else if $mounted -}}
{{- else if hasPrefix "/etc/amqp-gw/" $path -}}
  {{- fail (printf "%s names %s, which no volume holds; set %sexistingSecret for /etc/amqp-gw/secrets, or %sextraSecrets for /etc/amqp-gw/extra/NAME" $where $path $p $p) -}}
{{- else if and (hasPrefix "/var/run/secrets/kubernetes.io/serviceaccount/" $path) (not $server.values.automountServiceAccountToken) -}}
  {{- fail (printf "%s names %s, which needs %sautomountServiceAccountToken" $where $path $p) -}}
{{- end -}}
{{- end -}}
