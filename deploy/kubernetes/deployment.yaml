# Three gateways as one amqps endpoint. They check passwords themselves, log in to the
# broker with a service account, and share limits through Redis.
# Needs the Secrets amqp-gw and amqp-gw-tls and an image of your own: see docs/kubernetes.md.
# test/kubernetes/run -update makes this file from the Helm chart and deploy/helm/examples/service-account.yaml.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: amqp-gw
  labels:
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: amqp-gw
    app.kubernetes.io/name: amqp-gw
spec:
  maxUnavailable: 1
  # No pod is ready while the broker or store is down, and that must not block the drain of a node.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {app: amqp-gw}
---
apiVersion: v1
kind: ConfigMap
data:
  amqp-gw.yaml: |
    admin: :9671
    admin_token_file: /etc/amqp-gw/secrets/admin-token
    drain_grace: 20s
    listen:
    - amqps://:5671
    policy_file: /etc/amqp-gw/config/policy.yaml
    redis_url_file: /etc/amqp-gw/secrets/redis-url
    tls_cert: /etc/amqp-gw/tls/tls.crt
    tls_key: /etc/amqp-gw/tls/tls.key
    upstream_balance: least-connections
    upstream_dialect: rabbitmq
    upstream_file: /etc/amqp-gw/secrets/upstream
    users_file: /etc/amqp-gw/secrets/users
  policy.yaml: |
    rules:
      - name: own-queues
        send: ["${user}.*"]
        receive: ["${user}.*"]
        max_connections: 50
metadata:
  name: amqp-gw
  labels:
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: amqp-gw
    app.kubernetes.io/name: amqp-gw
---
apiVersion: v1
kind: Service
metadata:
  name: amqp-gw
  labels:
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: amqp-gw
    app.kubernetes.io/name: amqp-gw
spec:
  type: LoadBalancer
  # Local keeps clients' addresses, for the policy and the login back-off.
  externalTrafficPolicy: Local
  selector: {app: amqp-gw}
  ports:
    - {name: amqps, port: 5671, targetPort: amqps}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: amqp-gw
  labels:
    app.kubernetes.io/component: gateway
    app.kubernetes.io/instance: amqp-gw
    app.kubernetes.io/name: amqp-gw
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: amqp-gw}
  template:
    metadata:
      labels:
        app: amqp-gw
        app.kubernetes.io/component: gateway
        app.kubernetes.io/instance: amqp-gw
        app.kubernetes.io/name: amqp-gw
      annotations:
        checksum/read-at-start: 642fcf6d704fb7830ac62f8168991ab794c12409242ba26b1d24d216034d937c
        prometheus.io/port: "9671"
        prometheus.io/scrape: "true"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # This must outlast preStop and the drain together.
      terminationGracePeriodSeconds: 45
      topologySpreadConstraints:
        - labelSelector:
            matchLabels:
              app: amqp-gw
          maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
      containers:
        - name: amqp-gw
          image: "amqp-gw:local"
          args: ["serve"]
          env:
            - name: AMQP_GW_CONFIG
              value: /etc/amqp-gw/config/amqp-gw.yaml
          ports:
            - {name: amqps, containerPort: 5671}
            - {name: admin, containerPort: 9671}
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
            timeoutSeconds: 3
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            failureThreshold: 60
            periodSeconds: 2
            timeoutSeconds: 2
          lifecycle:
            # The pod keeps accepting until the balancer has dropped it.
            preStop:
              sleep: {seconds: 10}
          terminationMessagePolicy: FallbackToLogsOnError
          resources:
            limits:
              memory: 1Gi
            requests:
              cpu: 250m
              memory: 128Mi
          securityContext:
            allowPrivilegeEscalation: false
            capabilities:
              drop:
              - ALL
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            seccompProfile:
              type: RuntimeDefault
          # These are whole folders, because a file mounted by subPath is never updated.
          volumeMounts:
            - {name: config, mountPath: /etc/amqp-gw/config, readOnly: true}
            - {name: tls, mountPath: /etc/amqp-gw/tls, readOnly: true}
            - {name: secrets, mountPath: /etc/amqp-gw/secrets, readOnly: true}
      volumes:
        - name: config
          configMap:
            name: amqp-gw
        - name: tls
          secret:
            secretName: amqp-gw-tls
        - name: secrets
          secret:
            secretName: amqp-gw
