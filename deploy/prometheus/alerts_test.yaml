# Run with `promtool test rules alerts_test.yaml`. Each series has a sample a minute, from the time 0.
rule_files: [alerts.yaml]
tests:
  - name: A target of ours is down, and others' targets are not our business
    interval: 1m
    input_series:
      - {series: 'up{job="amqp-gw", instance="never-up"}', values: 0x20}
      - {series: 'up{job="amqp-gw", instance="well"}', values: 1x20}
      - {series: 'up{job="pods", instance="ours"}', values: 1 0x19}
      - {series: 'amqp_gw_build_info{job="pods", instance="ours"}', values: 1 stale}
      - {series: 'up{job="pods", instance="theirs"}', values: 0x20}
    alert_rule_test:
      - {alertname: AmqpGwDown, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, job: amqp-gw, instance: never-up}
            exp_annotations:
              summary: never-up does not answer on its admin port.
              description: &down The process is down, or Prometheus cannot reach it. If it does not start, its log says why.
          - exp_labels: {severity: critical, job: pods, instance: ours}
            exp_annotations:
              summary: ours does not answer on its admin port.
              description: *down

  - name: A route has lost all its brokers, one, or none
    interval: 1m
    input_series:
      - {series: 'amqp_gw_upstream_up{instance="a", route="dark", upstream="one"}', values: 0x10}
      - {series: 'amqp_gw_upstream_up{instance="a", route="dark", upstream="two"}', values: 0x10}
      - {series: 'amqp_gw_upstream_up{instance="a", route="half", upstream="one"}', values: 0x10}
      - {series: 'amqp_gw_upstream_up{instance="a", route="half", upstream="two"}', values: 1x10}
      - {series: 'amqp_gw_upstream_up{instance="a", route="well", upstream="one"}', values: 1x10}
    alert_rule_test:
      - {alertname: AmqpGwNoBroker, eval_time: 1m, exp_alerts: []}
      - alertname: AmqpGwNoBroker
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, route: dark}
            exp_annotations:
              summary: a reaches no broker of the route dark.
              description: The route's new clients are refused. The log has the cause, which may be a wrong service account.
      - {alertname: AmqpGwBrokerDown, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwBrokerDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, route: half, upstream: one}
            exp_annotations:
              summary: a cannot use one for the route half.
              description: New clients go to the route's other brokers. The log has the cause.

  - name: Refusals count if they go on and are not the client's fault
    interval: 1m
    input_series:
      - {series: 'amqp_gw_handshakes_total{instance="a", outcome="capacity"}', values: 0+1x20}
      - {series: 'amqp_gw_handshakes_total{instance="a", outcome="identity_source"}', values: 0+1x20}
      - {series: 'amqp_gw_handshakes_total{instance="a", outcome="upstream"}', values: 0+1x20}
      - {series: 'amqp_gw_handshakes_total{instance="a", outcome="policy"}', values: 0+1x20}
      - {series: 'amqp_gw_handshakes_total{instance="once", outcome="upstream"}', values: 0x10 9x9}
    alert_rule_test:
      - {alertname: AmqpGwRefusingClients, eval_time: 9m, exp_alerts: []}
      - alertname: AmqpGwRefusingClients
        eval_time: 13m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, outcome: capacity}
            exp_annotations:
              summary: "a keeps refusing clients through no fault of theirs: capacity."
              description: &refusing-clients A cap is reached, or a directory, token issuer or broker fails. The log says which.
          - exp_labels: {severity: warning, instance: a, outcome: identity_source}
            exp_annotations:
              summary: "a keeps refusing clients through no fault of theirs: identity_source."
              description: *refusing-clients
          - exp_labels: {severity: warning, instance: a, outcome: upstream}
            exp_annotations:
              summary: "a keeps refusing clients through no fault of theirs: upstream."
              description: *refusing-clients

  - name: One bug is reported for a while
    interval: 1m
    input_series:
      - {series: 'amqp_gw_handshakes_total{instance="a", outcome="internal"}', values: 0x4 1x30}
      - {series: 'amqp_gw_handshakes_total{instance="a", outcome="admitted"}', values: 0+1x35}
    alert_rule_test:
      - {alertname: AmqpGwInternalError, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwInternalError
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, outcome: internal}
            exp_annotations:
              summary: a refused a client because of a bug.
              description: The log has a stack trace to report.
      - {alertname: AmqpGwInternalError, eval_time: 30m, exp_alerts: []}

  - name: Wrong and blocked logins count together
    interval: 1m
    input_series:
      - {series: 'amqp_gw_handshakes_total{instance="a", route="guessed", outcome="credentials"}', values: 0+40x25}
      - {series: 'amqp_gw_handshakes_total{instance="a", route="guessed", outcome="backoff"}', values: 0+40x25}
      - {series: 'amqp_gw_handshakes_total{instance="a", route="busy", outcome="credentials"}', values: 0+40x25}
      - {series: 'amqp_gw_handshakes_total{instance="a", route="busy", outcome="admitted"}', values: 0+900x25}
    alert_rule_test:
      - {alertname: AmqpGwManyFailedLogins, eval_time: 14m, exp_alerts: []}
      - alertname: AmqpGwManyFailedLogins
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, route: guessed}
            exp_annotations:
              summary: More than one login a second fails on the route guessed of a.
              description: Somebody is guessing passwords, or a client retries an old one. The log has the users and addresses.

  - name: A fifth of the handshakes are slow on one route, and a twentieth on another
    interval: 1m
    input_series:
      - {series: 'amqp_gw_handshake_seconds_bucket{instance="a", route="slow", le="2.5"}', values: 0+80x20}
      - {series: 'amqp_gw_handshake_seconds_bucket{instance="a", route="slow", le="5"}', values: 0+100x20}
      - {series: 'amqp_gw_handshake_seconds_bucket{instance="a", route="slow", le="+Inf"}', values: 0+100x20}
      - {series: 'amqp_gw_handshake_seconds_bucket{instance="a", route="quick", le="2.5"}', values: 0+95x20}
      - {series: 'amqp_gw_handshake_seconds_bucket{instance="a", route="quick", le="5"}', values: 0+100x20}
      - {series: 'amqp_gw_handshake_seconds_bucket{instance="a", route="quick", le="+Inf"}', values: 0+100x20}
    alert_rule_test:
      - {alertname: AmqpGwSlowHandshakes, eval_time: 14m, exp_alerts: []}
      - alertname: AmqpGwSlowHandshakes
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, route: slow}
            exp_annotations:
              summary: A tenth of the clients of slow on a take over 2.5 s to connect.
              description: The gateway lacks processors for password checks, or its directory or broker is slow.

  - name: All routes and the handshakes count toward the cap
    interval: 1m
    input_series:
      - {series: 'amqp_gw_connections{instance="full", route="one"}', values: 40x10}
      - {series: 'amqp_gw_connections{instance="full", route="two"}', values: 45x10}
      - {series: 'amqp_gw_pending_handshakes{instance="full"}', values: 10x10}
      - {series: 'amqp_gw_max_connections{instance="full"}', values: 100x10}
      - {series: 'amqp_gw_connections{instance="roomy", route="one"}', values: 85x10}
      - {series: 'amqp_gw_pending_handshakes{instance="roomy"}', values: 0x10}
      - {series: 'amqp_gw_max_connections{instance="roomy"}', values: 100x10}
    alert_rule_test:
      - {alertname: AmqpGwConnectionsNearLimit, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwConnectionsNearLimit
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: full}
            exp_annotations:
              summary: full holds 95% of the connections that it may.
              description: Clients over the cap are refused. Add a gateway, or raise MAX_CONNECTIONS and the limit on open files.

  - name: A failed reload counts until it is mended
    interval: 1m
    input_series:
      - {series: 'amqp_gw_last_reload_ok{instance="gateway"}', values: 0x10}
      - {series: 'amqp_gw_sacred_last_reload_ok{instance="sacred"}', values: 0x10}
      - {series: 'amqp_gw_last_reload_ok{instance="mended"}', values: 0x6 1x3}
    alert_rule_test:
      - {alertname: AmqpGwReloadFailed, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwReloadFailed
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: gateway}
            exp_annotations:
              summary: gateway runs with older files than those on its disk.
              description: &reload-failed No change takes effect, and a restart would fail. `amqp-gw check` lists the problems.
          - exp_labels: {severity: warning, instance: sacred}
            exp_annotations:
              summary: sacred runs with older files than those on its disk.
              description: *reload-failed

  - name: Redis is down for one gateway
    interval: 1m
    input_series:
      - {series: 'amqp_gw_redis_up{instance="a"}', values: 0x10}
      - {series: 'amqp_gw_redis_up{instance="b"}', values: 1x10}
    alert_rule_test:
      - {alertname: AmqpGwRedisDown, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwRedisDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: a cannot use Redis.
              description: It counts connection limits and failed logins by itself, so a user gets the limit on each gateway.

  - name: Certificates have 15 days, 13 days, 12 hours and no time left
    interval: 1m
    input_series:
      - {series: 'amqp_gw_certificate_expiry_timestamp_seconds{instance="a", subject="later"}', values: 1296000x70}
      - {series: 'amqp_gw_certificate_expiry_timestamp_seconds{instance="a", subject="soon"}', values: 1123200x70}
      - {series: 'amqp_gw_sacred_certificate_expiry_timestamp_seconds{instance="b", subject="soon"}', values: 1123200x70}
      - {series: 'amqp_gw_certificate_expiry_timestamp_seconds{instance="a", subject="today"}', values: 43200x70}
      - {series: 'amqp_gw_sacred_certificate_expiry_timestamp_seconds{instance="b", subject="expired"}', values: 0x70}
    alert_rule_test:
      - {alertname: AmqpGwCertificateExpiresSoon, eval_time: 59m, exp_alerts: []}
      - alertname: AmqpGwCertificateExpiresSoon
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, subject: soon}
            exp_annotations:
              summary: The certificate soon of a expires within 14 days.
              description: &certificate-expires-soon Renew it. The server picks up the new files without a restart.
          - exp_labels: {severity: warning, instance: b, subject: soon}
            exp_annotations:
              summary: The certificate soon of b expires within 14 days.
              description: *certificate-expires-soon
      - {alertname: AmqpGwCertificateExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwCertificateExpiring
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, subject: today}
            exp_annotations:
              summary: The certificate today of a has expired, or will within a day.
              description: &certificate-expiring Peers refuse an expired certificate. Renew it now.
          - exp_labels: {severity: critical, instance: b, subject: expired}
            exp_annotations:
              summary: The certificate expired of b has expired, or will within a day.
              description: *certificate-expiring

  - name: The store fails requests or logins, which a user's own mistakes and a single fault do not show
    interval: 1m
    input_series:
      - {series: 'amqp_gw_sacred_requests_total{instance="requests", code="451"}', values: 0+1x15}
      - {series: 'amqp_gw_sacred_logins_total{instance="logins", outcome="error"}', values: 0+1x15}
      - {series: 'amqp_gw_sacred_requests_total{instance="well", code="200"}', values: 0+1x15}
      - {series: 'amqp_gw_sacred_logins_total{instance="well", outcome="failed"}', values: 0+1x15}
      - {series: 'amqp_gw_sacred_requests_total{instance="once", code="451"}', values: 0x9 1x5}
    alert_rule_test:
      - {alertname: AmqpGwSacredStoreFailing, eval_time: 4m, exp_alerts: []}
      - alertname: AmqpGwSacredStoreFailing
        eval_time: 14m
        exp_alerts:
          - exp_labels: {severity: critical, instance: requests}
            exp_annotations:
              summary: The store of the SACRED server requests fails.
              description: &sacred-store-failing Logins or changes are refused. The server's log has the database's error.
          - exp_labels: {severity: critical, instance: logins}
            exp_annotations:
              summary: The store of the SACRED server logins fails.
              description: *sacred-store-failing

  - name: A SACRED server turns sessions away
    interval: 1m
    input_series:
      - {series: 'amqp_gw_sacred_sessions_total{instance="a", outcome="refused"}', values: 0+1x15}
      - {series: 'amqp_gw_sacred_sessions_total{instance="b", outcome="refused"}', values: 0x15}
      - {series: 'amqp_gw_sacred_sessions_total{instance="b", outcome="accepted"}', values: 0+1x15}
    alert_rule_test:
      - {alertname: AmqpGwSacredFull, eval_time: 9m, exp_alerts: []}
      - alertname: AmqpGwSacredFull
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, outcome: refused}
            exp_annotations:
              summary: The SACRED server a has no room for more sessions.
              description: Add a server, or raise SACRED_MAX_SESSIONS and the limit on open files.

  - name: ACME has no certificate for one name, fails to renew another, and has recovered for a third
    interval: 1m
    input_series:
      - {series: 'amqp_gw_acme_certificate_valid{instance="a", host="none"}', values: 0x70}
      - {series: 'amqp_gw_acme_last_attempt_ok{instance="a", host="none"}', values: 0x70}
      - {series: 'amqp_gw_acme_certificate_valid{instance="a", host="old"}', values: 1x70}
      - {series: 'amqp_gw_acme_last_attempt_ok{instance="a", host="old"}', values: 0x70}
      - {series: 'amqp_gw_acme_certificate_valid{instance="a", host="well"}', values: 1x70}
      - {series: 'amqp_gw_acme_last_attempt_ok{instance="a", host="well"}', values: 0x30 1x39}
    alert_rule_test:
      - {alertname: AmqpGwAcmeNoCertificate, eval_time: 9m, exp_alerts: []}
      - alertname: AmqpGwAcmeNoCertificate
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, host: none}
            exp_annotations:
              summary: a has no valid certificate for none.
              description: Clients cannot connect to that name. The log says why ACME fails.
      - {alertname: AmqpGwAcmeRenewalFailing, eval_time: 59m, exp_alerts: []}
      - alertname: AmqpGwAcmeRenewalFailing
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, host: old}
            exp_annotations:
              summary: a fails to renew the certificate for old.
              description: The old certificate serves until it expires. The log has the cause.
