{{- if .Values.redis.enabled }}
{{- $values := .Values.redis }}
{{- $gateway := include "amqp-gw.fullname" . }}
{{- $name := printf "%s-redis" $gateway }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels:
    {{- include "amqp-gw.labels" (list . "redis") | nindent 4 }}
spec:
  replicas: 1
  # Two at once would each count a part of the connections.
  strategy: {type: Recreate}
  selector:
    matchLabels: {app: {{ $name }}}
  template:
    metadata:
      labels:
        {{- include "amqp-gw.labels" (list . "redis" (dict "app" $name) $values.podLabels) | nindent 8 }}
      {{- with $values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      {{- include "amqp-gw.podFields" (list . $values) | nindent 6 }}
      containers:
        - name: redis
          {{- include "amqp-gw.image" (list "redis.image" $values.image) | nindent 10 }}
          command: [redis-server]
          args: [--port, "6379", --save, "", --appendonly, "no", --requirepass, $(REDIS_PASSWORD)]
          env:
            - name: REDIS_PASSWORD
              valueFrom:
                secretKeyRef: {name: {{ quote $values.existingSecret }}, key: {{ quote $values.passwordKey }}}
          ports:
            - {name: redis, containerPort: 6379}
          readinessProbe:
            tcpSocket: {port: redis}
            periodSeconds: 5
          livenessProbe:
            tcpSocket: {port: redis}
          resources:
            {{- toYaml $values.resources | nindent 12 }}
          securityContext:
            {{- toYaml .Values.securityContext | nindent 12 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  labels:
    {{- include "amqp-gw.labels" (list . "redis") | nindent 4 }}
spec:
  selector: {app: {{ $name }}}
  ports:
    - {name: redis, port: 6379, targetPort: redis}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  labels:
    {{- include "amqp-gw.labels" (list . "redis") | nindent 4 }}
spec:
  podSelector:
    matchLabels: {app: {{ $name }}}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app: {{ $gateway }}}
      ports:
        - port: 6379
{{- end }}
