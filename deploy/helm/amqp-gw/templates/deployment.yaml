{{- range include "amqp-gw.servers" . | mustFromJson }}
{{- $values := .values }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ .name }}
  labels:
    {{- include "amqp-gw.labels" (list $ .component) | nindent 4 }}
spec:
  replicas: {{ int $values.replicaCount }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: {{ .name }}}
  template:
    metadata:
      labels:
        {{- include "amqp-gw.labels" (list $ .component (dict "app" .name) $values.podLabels) | nindent 8 }}
      annotations:
        {{- /* A new checksum replaces the pods, so it covers only what a running server would not pick up. */}}
        {{- merge (dict "checksum/read-at-start" (toJson .readAtStart | sha256sum)) ($values.podAnnotations | default dict) | toYaml | nindent 8 }}
    spec:
      {{- include "amqp-gw.podFields" (list $ $values) | nindent 6 }}
      # This must outlast preStop and the drain together.
      terminationGracePeriodSeconds: {{ add $values.shutdownDelaySeconds .stopSeconds }}
      topologySpreadConstraints:
        {{- $spread := dict "maxSkew" 1 "topologyKey" "kubernetes.io/hostname" "whenUnsatisfiable" "ScheduleAnyway" }}
        {{- $selector := dict "matchLabels" (dict "app" .name) }}
        {{- range $values.topologySpreadConstraints | default (list $spread) }}
        {{- list (set . "labelSelector" (.labelSelector | default $selector)) | toYaml | nindent 8 }}
        {{- end }}
      containers:
        - name: amqp-gw
          {{- include "amqp-gw.image" (list "image" $.Values.image) | nindent 10 }}
          args: {{ toJson .args }}
          env:
            {{- concat .env ($values.extraEnv | default list) | toYaml | nindent 12 }}
          ports:
            {{- range $name, $listener := .listeners }}
            - {name: {{ $name }}, containerPort: {{ int $listener.containerPort }}}
            {{- end }}
            - {name: admin, containerPort: {{ int $values.adminPort }}}
          {{- range $probe, $path := dict "startup" "/healthz" "readiness" "/readyz" "liveness" "/healthz" }}
          {{ $probe }}Probe:
            httpGet: {path: {{ $path }}, port: admin}
            {{- with get $.Values.probes $probe }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
          {{- end }}
          {{- with $values.shutdownDelaySeconds }}
          lifecycle:
            # The pod keeps accepting until the balancer has dropped it.
            preStop:
              sleep: {seconds: {{ int . }}}
          {{- end }}
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            {{- toYaml $values.resources | nindent 12 }}
          securityContext:
            {{- toYaml $.Values.securityContext | nindent 12 }}
          # These are whole folders, because a file mounted by subPath is never updated.
          volumeMounts:
            {{- range .volumes }}
            - {name: {{ .name }}, mountPath: {{ .path }}, readOnly: true}
            {{- end }}
            {{- with $values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        {{- range .volumes }}
        - name: {{ .name }}
          {{- toYaml .source | nindent 10 }}
        {{- end }}
        {{- with $values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
{{- end }}
