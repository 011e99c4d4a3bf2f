# Three gateways as one public amqps endpoint. They check passwords themselves, log in to the broker with a
# service account, and share limits through a Redis of yours. deploy/kubernetes/deployment.yaml is made from this file.
image: {repository: amqp-gw, tag: local}
replicaCount: 3
service:
  type: LoadBalancer
tls:
  existingSecret: amqp-gw-tls
existingSecret: amqp-gw
settings:
  users_file: /etc/amqp-gw/secrets/users
  upstream_file: /etc/amqp-gw/secrets/upstream
  upstream_dialect: rabbitmq
  upstream_balance: least-connections
  redis_url_file: /etc/amqp-gw/secrets/redis-url
  admin_token_file: /etc/amqp-gw/secrets/admin-token
policy: |
  rules:
    - name: own-queues
      send: ["${user}.*"]
      receive: ["${user}.*"]
      max_connections: 50
podAnnotations:
  prometheus.io/scrape: "true"
  prometheus.io/port: "9671"
