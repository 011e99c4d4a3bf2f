# Sets each value that the examples leave alone, so that strict decoding sees where it lands.
image: {repository: "registry.example.com:5000/amqp-gw", tag: "1.0", pullPolicy: Always,
        digest: "sha256:0000000000000000000000000000000000000000000000000000000000000000"}
imagePullSecrets: [{name: registry-login}]
fullnameOverride: the-longest-name-that-leaves-room-for-each-suffi
commonLabels: {team: messaging, app.kubernetes.io/component: not-yours}
settings:
  upstream_file: /etc/amqp-gw/secrets/upstream
  users_file: /mnt/accounts/users
  max_connections: 1000
  max_sasl_frame: 1048576
  log_links: "off"
  tls_min_version: 1.3
  drain_grace: 1m30s
  issuers:
    pods:
      jwt_issuer: https://kubernetes.default.svc.cluster.local
      jwt_audience: [amqp-gw]
      jwt_ca: /var/run/secrets/kubernetes.io/serviceaccount/ca.crt
      jwt_bearer_file: /var/run/secrets/kubernetes.io/serviceaccount/token
  policy_file: rules.yaml
files:
  rules.yaml: "rules: [{send: [orders]}]"
existingSecret: amqp-gw
tls:
  certManager:
    enabled: true
    issuerRef: {name: vault, kind: Issuer, group: cert-manager.io}
    duration: 720h
    renewBefore: 360h
    privateKey: {algorithm: RSA, size: 3072}
listeners:
  amqps: {port: 443, containerPort: 15671, nodePort: 30671}
  amqp: {enabled: true}
adminPort: 19671
service:
  type: LoadBalancer
  annotations: {example.com/internal: "true"}
  externalTrafficPolicy: Cluster
  loadBalancerClass: example.com/balancer
  loadBalancerSourceRanges: [192.0.2.0/24]
replicaCount: 5
shutdownDelaySeconds: 0
podDisruptionBudget: {maxUnavailable: 40%}
probes: {liveness: {initialDelaySeconds: 3, failureThreshold: 6}}
serviceAccountName: gateway
automountServiceAccountToken: true
topologySpreadConstraints: &spread
  - {maxSkew: 1, topologyKey: topology.kubernetes.io/zone, whenUnsatisfiable: DoNotSchedule}
extraEnv: &env [{name: GOMEMLIMIT, value: 900MiB}]
extraVolumes: [{name: accounts, secret: {secretName: amqp-gw}}]
extraVolumeMounts: [{name: accounts, mountPath: /mnt/accounts}]
<<: &pod
  podAnnotations: {example.com/owner: messaging}
  podLabels: {tier: edge, app: not-yours}
  podSecurityContext: {fsGroup: 2000}
  priorityClassName: high
  nodeSelector: {kubernetes.io/os: linux}
  tolerations: [{key: edge, operator: Exists}]
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms: [{matchExpressions: [{key: edge, operator: Exists}]}]
redis:
  <<: *pod
  enabled: true
  existingSecret: amqp-gw
sacred:
  <<: *pod
  enabled: true
  existingSecret: amqp-gw-sacred
  extraSecrets: [devices-pki]
  settings: {sacred_signup: closed, tls_client_ca: /etc/amqp-gw/extra/devices-pki/ca.crt}
  tls: {existingSecret: sacred-tls}
  listeners: {sacred: {port: 118, containerPort: 11118, nodePort: 30118}}
  service: {type: NodePort}
  podDisruptionBudget: {enabled: false}
  topologySpreadConstraints: *spread
  extraEnv: *env
serviceMonitor:
  enabled: true
  labels: {release: prometheus}
  interval: 1m
  relabelings: [{sourceLabels: [__meta_kubernetes_pod_node_name], targetLabel: node}]
  metricRelabelings: [{sourceLabels: [__name__], regex: go_.*, action: drop}]
prometheusRule:
  enabled: true
  labels: {release: prometheus}
  alertLabels: {team: messaging}
  disabled: [AmqpGwManyFailedLogins]
dashboard:
  enabled: true
  annotations: {grafana_folder: Messaging}
