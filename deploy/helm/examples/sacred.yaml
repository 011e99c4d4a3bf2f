# Gateways that check logins at SACRED servers on PostgreSQL, with the chart's Redis, cert-manager and monitoring.
# The Secret amqp-gw has the keys upstream, admin-token and redis-password, and amqp-gw-sacred has store and store-key.
image: {repository: amqp-gw, tag: local}
tls:
  certManager:
    enabled: true
    issuerRef: {kind: ClusterIssuer, name: letsencrypt}
    dnsNames: [amqp.example.com]
existingSecret: amqp-gw
settings:
  upstream_file: /etc/amqp-gw/secrets/upstream
  admin_token_file: /etc/amqp-gw/secrets/admin-token
policy: |
  rules:
    - name: own-queues
      send: ["${user}.*"]
      receive: ["${user}.*"]
redis:
  enabled: true
  existingSecret: amqp-gw
sacred:
  enabled: true
  existingSecret: amqp-gw-sacred
  settings:
    sacred_realm: example.com
  tls:
    certManager:
      enabled: true
      issuerRef: {kind: ClusterIssuer, name: internal-ca}
serviceMonitor:
  enabled: true
prometheusRule:
  enabled: true
dashboard:
  enabled: true
