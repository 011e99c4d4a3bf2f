# An install needs image, tls and settings.upstream. See docs/kubernetes.md, and ../examples for whole files.

# Build the repository's Dockerfile and push it to your registry. No image is published.
image:
  repository: ""
  tag: ""
  digest: ""  # Like sha256:..., in place of the tag or beside it.
  pullPolicy: ""  # By default Kubernetes pulls the tag latest at every start, and others once.
imagePullSecrets: []  # Like [{name: registry-login}].

# The objects are named after the release, with -amqp-gw added unless it holds that already.
fullnameOverride: ""
commonLabels: {}

# The gateway's settings file, with the keys of docs/settings.md in lower case, and routes if you need them.
#
# It goes into a ConfigMap, so the chart refuses passwords, tokens and URLs that hold a login. Put those into
# existingSecret, and name them by the setting's _file form. The chart itself sets listen and admin.
# Helm reads no, off and 007 as false, false and 7, so put names like those in quotes.
#
# Running gateways reload a change. Only log_level, log_format, reuse_port, drain_grace, and adding
# or removing Redis replace the pods.
settings:
  # upstream: amqps://rabbitmq.example.com
  # upstream_user: gateway
  # upstream_password_file: /etc/amqp-gw/secrets/broker-password
  # users_file: /etc/amqp-gw/secrets/users
  # redis_url_file: /etc/amqp-gw/secrets/redis-url
  # admin_token_file: /etc/amqp-gw/secrets/admin-token
  drain_grace: 20s  # The pods' terminationGracePeriodSeconds follows from it.

# The text of the policy file, as from --set-file policy=policy.yaml. Without one, clients may do what the broker allows.
policy: null

# More files that are not secret, such as CAs and routes' policies, by name. A setting refers to one by that name.
files: {}

# A Secret of yours. Each of its keys is a file in /etc/amqp-gw/secrets.
existingSecret: ""
# The names of further Secrets. Each is mounted at /etc/amqp-gw/extra/NAME.
extraSecrets: []

# The certificate that clients see. Choose one of the two ways, or neither if the settings name certificates.
tls:
  existingSecret: ""  # Of the type kubernetes.io/tls.
  certManager:
    enabled: false
    issuerRef: {}  # Like {kind: ClusterIssuer, name: letsencrypt}.
    dnsNames: []  # By default the Service's names inside the cluster, which no public CA will sign.
    duration: ""  # By default cert-manager's own.
    renewBefore: ""
    privateKey: {algorithm: ECDSA, rotationPolicy: Always}

# Each has a port in the Service and one in the pod, and may have a nodePort.
# amqp starts TLS by its protocol header unless settings.allow_plaintext is on, and ws needs that setting.
listeners:
  amqps: {enabled: true, port: 5671, containerPort: 5671}
  amqp: {enabled: false, port: 5672, containerPort: 5672}
  wss: {enabled: false, port: 443, containerPort: 8443}
  ws: {enabled: false, port: 80, containerPort: 8080}

# The port of health, metrics and the operator's page. The Service for clients never has it.
# The page and `amqp-gw connections` answer only if settings.admin_token_file is set.
adminPort: 9671

service:
  type: ClusterIP  # Or LoadBalancer or NodePort.
  annotations: {}
  # For those two types, Local keeps clients' source IPs, which the policy and the login back-off use.
  # Behind a balancer that hides them anyway, use the PROXY protocol and settings.proxy_from.
  externalTrafficPolicy: Local
  loadBalancerClass: ""
  loadBalancerSourceRanges: []

replicaCount: 2
# A stopping pod keeps accepting clients for this long, so that the balancer can drop it before it drains.
shutdownDelaySeconds: 10
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1  # A number or a percentage.

# These are starting points. docs/performance.md has the cost of a connection.
resources:
  requests: {cpu: 250m, memory: 128Mi}
  limits: {memory: 1Gi}

# The timing of the probes, here and in the SACRED server. A gateway is not ready while all its brokers are down.
probes:
  startup: {periodSeconds: 2, timeoutSeconds: 2, failureThreshold: 60}
  readiness: {periodSeconds: 5, timeoutSeconds: 3}  # The SACRED server gives its store 2 s.
  liveness: {timeoutSeconds: 5}

# This meets the restricted Pod Security Standard, and holds for every container. The image's user is 65532.
securityContext:
  runAsNonRoot: true
  readOnlyRootFilesystem: true
  allowPrivilegeEscalation: false
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}

serviceAccountName: ""
# The gateway needs its pod's token only to check Kubernetes' own tokens, with settings.jwt_bearer_file.
automountServiceAccountToken: false

podAnnotations: {}
podLabels: {}
podSecurityContext: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
affinity: {}
topologySpreadConstraints: []  # By default the pods spread over nodes where they can.
extraEnv: []  # For variables like HTTPS_PROXY. Settings belong in settings.
extraVolumes: []
extraVolumeMounts: []  # Mount whole folders, since a file mounted by subPath is never updated.

# One Redis pod, through which the gateways share connection limits and the login back-off. It keeps nothing on disk,
# and while it is away each gateway counts for itself. It has no TLS, and a NetworkPolicy admits only the gateways.
# For a Redis of your own, leave this off and set settings.redis_url_file.
redis:
  enabled: false
  # The password becomes part of a URL, so make it with `openssl rand -hex 24 | tr -d '\n'`.
  # After you change it, restart Redis and the gateways.
  existingSecret: ""
  passwordKey: redis-password
  image: {repository: redis, tag: "7", digest: "", pullPolicy: ""}
  resources:
    requests: {cpu: 50m, memory: 32Mi}
    limits: {memory: 256Mi}
  podAnnotations: {}
  podLabels: {}
  podSecurityContext: {runAsUser: 999, runAsGroup: 999}  # That image would start as root.
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}

# SACRED servers that keep accounts in a PostgreSQL of yours: see docs/sacred.md.
# Values without a comment mean the same as the gateway's.
sacred:
  enabled: false
  # The gateway's top-level route checks logins here. An entry of settings.routes does so with
  # sacred: sacred://FULLNAME-sacred.NAMESPACE.svc:1118 and sacred_ca: /etc/amqp-gw/sacred/ca.crt.
  checkLogins: true
  # It holds the key store, a postgres:// URL, and the key store-key, which encrypts the accounts. Without that key
  # they are lost. The servers read both only at their start, so restart them after a change.
  existingSecret: ""
  extraSecrets: []
  # Any change here replaces the pods. Choose sacred_realm before the first account.
  settings:
    sacred_store_file: /etc/amqp-gw/secrets/store
    sacred_store_key_file: /etc/amqp-gw/secrets/store-key
  files: {}
  # The certificate must name FULLNAME-sacred.NAMESPACE.svc, so it needs a CA of your own.
  tls:
    existingSecret: ""
    caKey: ca.crt  # The key of that Secret which holds the CA. The gateways mount no other.
    certManager:
      enabled: false
      issuerRef: {}
      dnsNames: []  # Beside the Service's names.
      duration: ""
      renewBefore: ""
      privateKey: {algorithm: ECDSA, rotationPolicy: Always}
  listeners:
    sacred: {port: 1118, containerPort: 1118}
  adminPort: 9671
  service:
    type: ClusterIP
    annotations: {}
    externalTrafficPolicy: Local
    loadBalancerClass: ""
    loadBalancerSourceRanges: []
  replicaCount: 2
  shutdownDelaySeconds: 10
  podDisruptionBudget:
    enabled: true
    maxUnavailable: 1
  resources:
    requests: {cpu: 100m, memory: 64Mi}
    limits: {memory: 512Mi}
  serviceAccountName: ""
  automountServiceAccountToken: false
  podAnnotations: {}
  podLabels: {}
  podSecurityContext: {}
  priorityClassName: ""
  nodeSelector: {}
  tolerations: []
  affinity: {}
  topologySpreadConstraints: []
  extraEnv: []
  extraVolumes: []
  extraVolumeMounts: []

# For the Prometheus Operator. Metrics need no admin token, so Prometheus gets none and cannot close connections.
serviceMonitor:
  enabled: false
  labels: {}  # What your Prometheus selects by, like {release: kube-prometheus-stack}.
  interval: 30s
  relabelings: []
  metricRelabelings: []

# The alerts of deploy/prometheus, narrowed to this release. They need the ServiceMonitor.
prometheusRule:
  enabled: false
  labels: {}
  alertLabels: {}  # Added to each alert, like {team: messaging}.
  disabled: []  # The names of alerts to leave out.

# The dashboard of deploy/grafana, in a ConfigMap for Grafana's sidecar. One release in a cluster is enough.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}
