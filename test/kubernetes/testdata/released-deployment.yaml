# Three gateways as one amqps endpoint. They check passwords themselves, log in to the
# broker with a service account, and share limits through Redis.
# Needs the Secrets amqp-gw and amqp-gw-tls and an image of your own: see docs/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: amqp-gw
data:
  amqp-gw.yaml: |
    tls_cert: /etc/amqp-gw/tls/tls.crt
    tls_key: /etc/amqp-gw/tls/tls.key
    users_file: /etc/amqp-gw/secrets/users
    policy_file: /etc/amqp-gw/config/policy.yaml
    upstream_file: /etc/amqp-gw/secrets/upstream
    upstream_dialect: rabbitmq
    upstream_balance: least-connections
    redis_url_file: /etc/amqp-gw/secrets/redis-url
    admin: ":9671"
    admin_token_file: /etc/amqp-gw/secrets/admin-token
    drain_grace: 20s
  policy.yaml: |
    rules:
      - name: own-queues
        send: ["${user}.*"]
        receive: ["${user}.*"]
        max_connections: 50
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: amqp-gw
spec:
  replicas: 3
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app: amqp-gw}
  template:
    metadata:
      labels: {app: amqp-gw}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9671"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 45 # above preStop and drain_grace together
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app: amqp-gw}
      containers:
        - name: amqp-gw
          image: amqp-gw:local
          env:
            - {name: AMQP_GW_CONFIG, value: /etc/amqp-gw/config/amqp-gw.yaml}
          ports:
            - {name: amqps, containerPort: 5671}
            - {name: admin, containerPort: 9671}
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            timeoutSeconds: 5
          lifecycle:
            preStop: # keep accepting until the balancer has dropped this pod
              sleep: {seconds: 10}
          resources:
            requests: {cpu: 250m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          # Whole folders: a file mounted by subPath is never updated.
          volumeMounts:
            - {name: config, mountPath: /etc/amqp-gw/config, readOnly: true}
            - {name: tls, mountPath: /etc/amqp-gw/tls, readOnly: true}
            - {name: secrets, mountPath: /etc/amqp-gw/secrets, readOnly: true}
      volumes:
        - {name: config, configMap: {name: amqp-gw}}
        - {name: tls, secret: {secretName: amqp-gw-tls}}
        - {name: secrets, secret: {secretName: amqp-gw}}
---
apiVersion: v1
kind: Service
metadata:
  name: amqp-gw
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local # keeps clients' addresses, for the policy and the login back-off
  selector: {app: amqp-gw}
  ports:
    - {name: amqps, port: 5671, targetPort: amqps}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: amqp-gw
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app: amqp-gw}
