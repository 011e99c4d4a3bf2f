# The tests only check this file, so nothing listens at its addresses or dials them.
listen: [amqps://127.0.0.1:5671, amqp://127.0.0.1:5672, wss://127.0.0.1:8443, ws://127.0.0.1:8080]
allow_plaintext: yes
max_sasl_frame: 128KiB
handshake_timeout: 1m30s
max_connections: 500
max_handshakes: 100
redis_url: redis://:secret@redis.example.com:6379/1?lease=20s&timeout=1s
proxy_from: [10.0.0.0/8, 192.0.2.1, "2001:db8::/32"]
websocket_origins: https://app.example.com, https://*.example.org
drain_grace: 500ms
reuse_port: true
admin: 127.0.0.1:9000
admin_token: a-token-for-tests-only
admin_hosts: [gw.example.com]
log_level: warn
log_format: json

tls_cert: [server.pem]
tls_key: [server.key]
upstream: amqp://default.example.com
allow_remote_guest: on

sacred_listen: 127.0.0.1:1118
sacred_dialect: bxxp
sacred_hostnames: [sacred.example.com]
sacred_store: postgres://sacred:secret@db.example.com/sacred?sslmode=verify-full
sacred_store_key_file: secret
sacred_signup: closed
sacred_idle_timeout: 10m
sacred_max_sessions: 200

routes:
  - name: users
    hostnames: [users.example.com, "*.users.example.com"]
    users_file: users
    auth_cache: 0
    allow_anonymous: true
    policy_file: &policy policy.yaml
    upstream: ["amqp://gateway:p%40ss@one.example.com", "amqps://gateway:p%40ss@two.example.com:5673"]
    upstream_dialect: rabbitmq
    upstream_vhost: orders
    upstream_balance: least-connections
    upstream_connect_timeout: 2s
    upstream_health_interval: 0
    upstream_proxy: v2
  - name: certificates
    hostnames: devices.example.com
    tls_cert: server.pem
    tls_key: server.key
    tls_client_ca: ca.pem
    tls_crl: [ca.crl]
    tls_require_client_cert: true
    tls_client_name: subject
    policy_file: *policy
    upstream: amqps://hub.example.com
    upstream_login: external
    upstream_ca: ca.pem
    upstream_cert: client.pem
    upstream_key: client.key
  - name: fetched-keys
    hostnames: fetched.example.com
    jwt_issuer: https://issuer.example.com
    jwt_audience: [amqp, other]
    jwt_jwks_url: https://issuer.example.com/keys
    jwt_ca: ca.pem
    jwt_name_claim: email
    jwt_groups_claim: roles
    upstream: amqp://broker.example.com
    upstream_login: anonymous
  - name: stored-keys
    hostnames: stored.example.com
    jwt_issuer: https://issuer.example.com
    jwt_audience: amqp
    jwt_jwks_file: jwks.json
    upstream: amqp://broker.example.com
    upstream_login: none
  - name: directory
    hostnames: directory.example.com
    ldap_url: [ldaps://one.example.com, ldap://two.example.com]
    ldap_ca: ca.pem
    ldap_bind_dn: cn=gateway,dc=example,dc=com
    ldap_bind_password_file: secret
    ldap_user_base: ou=people,dc=example,dc=com
    ldap_name_attribute: mail
    ldap_user_filter: (mail=${user})
    ldap_group_base: ou=groups,dc=example,dc=com
    ldap_group_filter: (member=${dn})
    ldap_group_attribute: ou
    ldap_timeout: 5s
    upstream: amqp://broker.example.com
  - name: own-credentials
    hostnames: own.example.com
    mechanisms: plain, otp
    sacred: [sacred://one.example.com, sacred://two.example.com:1119]
    sacred_ca: ca.pem
    sacred_realm: example
    sacred_timeout: 4s
    sacred_max_logins: 8
    sacred_selector: rabbit
    upstream: amqp://broker.example.com
    upstream_login: sacred
  - name: sacred-node
    hostnames: node.example.com
    upstream: sacred://one.example.com
    sacred_keepalive: 1m
