# Two hostnames, each with its own accounts, policy and broker, over amqps and WebSockets.
# Devices log in with client certificates (mTLS), and the gateway shows their broker one of its own.
image: {repository: amqp-gw, tag: local}
tls:
  existingSecret: amqp-gw-tls
listeners:
  wss: {enabled: true}
existingSecret: amqp-gw
extraSecrets: [devices-pki]
settings:
  routes:
    - name: orders
      hostnames: [orders.example.com]
      users_file: /etc/amqp-gw/secrets/users
      policy_file: orders.yaml
      upstream: [amqps://rabbit-1.example.com, amqps://rabbit-2.example.com]
      upstream_user: gateway
      upstream_password_file: /etc/amqp-gw/secrets/broker-password
    - name: devices
      hostnames: ["*.devices.example.com"]
      tls_client_ca: /etc/amqp-gw/extra/devices-pki/ca.crt
      policy_file: devices.yaml
      upstream: amqps://hub.example.com
      upstream_login: external
      upstream_cert: /etc/amqp-gw/extra/devices-pki/tls.crt
      upstream_key: /etc/amqp-gw/extra/devices-pki/tls.key
files:
  orders.yaml: |
    rules:
      - send: [orders]
        receive: ["replies.${user}"]
  devices.yaml: |
    rules:
      - send: ["telemetry.${user}"]
