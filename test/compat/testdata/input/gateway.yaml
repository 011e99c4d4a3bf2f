# The tests serve with this file. They add the certificates, and the broker's URL in the file "upstream".
listen: amqps://127.0.0.1:0
admin: "off"
handshake_timeout: 2m
drain_grace: 0s
tls_cert: server.pem
tls_key: server.key
routes:
  - name: staff
    hostnames: [staff.example.com]
    users_file: users
    policy_file: policy.yaml
    mechanisms: [SCRAM-SHA-512, SCRAM-SHA-256, PLAIN]
    upstream_file: upstream
    upstream_connect_timeout: 2m
