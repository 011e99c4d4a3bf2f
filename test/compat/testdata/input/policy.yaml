# This policy uses every key of a rule, and every feature.
rules:
  - name: inboxes
    users: [alice, bob, "zo*"]
    send: &inbox ["inbox.${user}"]
    receive: *inbox
  - name: operators
    groups: ops
    send: "ops.*"
    receive: "*"
    deny_receive: [dev.secret]
    allow: [dynamic, management]
    max_connections: 20
    max_message_size: 1MiB
  - name: developers
    groups: ["de*"]
    send: ["dev.*"]
    receive: ["dev.*"]
    deny_send: [dev.secret]
    allow: [transactions, anonymous-relay]
    max_connections: 10
    max_message_size: 1.5MB
  - name: office
    users: "svc-*"
    from: [10.0.0.0/8, "2001:db8::1"]
    vhosts: [orders, "test-*"]
    send: ["orders.*", "/exchange/events/eu.*"]
    receive: [orders, "orders.*"]
    deny_receive: orders.audit
    max_message_size: 65536
  - users: "anonymous:"
    receive: news
