# Alerts for amqp-gw and its SACRED server. Name this file in rule_files; the scrape job may have any name.
# alerts_test.yaml makes each of them fire. After a change, run `test/kubernetes/run -update` for the Helm chart's copy.
groups:
  - name: amqp-gw
    rules:
      # The second half finds our targets in a job with another name, by what they reported in the last day.
      - alert: AmqpGwDown
        expr: >-
          up{job=~".*amqp-gw.*"} == 0
          or (up == 0 and on (job, instance) last_over_time(amqp_gw_build_info[1d]))
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer on its admin port."
          description: The process is down, or Prometheus cannot reach it. If it does not start, its log says why.

      - alert: AmqpGwNoBroker
        expr: max without (upstream) (amqp_gw_upstream_up) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} reaches no broker of the route {{ $labels.route }}."
          description: The route's new clients are refused. The log has the cause, which may be a wrong service account.

      - alert: AmqpGwBrokerDown
        expr: amqp_gw_upstream_up == 0 and ignoring (upstream) max without (upstream) (amqp_gw_upstream_up) == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use {{ $labels.upstream }} for the route {{ $labels.route }}."
          description: New clients go to the route's other brokers. The log has the cause.

      - alert: AmqpGwRefusingClients
        expr: rate(amqp_gw_handshakes_total{outcome=~"capacity|identity_source|upstream"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps refusing clients through no fault of theirs: {{ $labels.outcome }}."
          description: A cap is reached, or a directory, token issuer or broker fails. The log says which.

      - alert: AmqpGwInternalError
        expr: increase(amqp_gw_handshakes_total{outcome="internal"}[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} refused a client because of a bug."
          description: The log has a stack trace to report.

      - alert: AmqpGwManyFailedLogins
        expr: sum without (outcome) (rate(amqp_gw_handshakes_total{outcome=~"credentials|backoff"}[5m])) > 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "More than one login a second fails on the route {{ $labels.route }} of {{ $labels.instance }}."
          description: Somebody is guessing passwords, or a client retries an old one. The log has the users and addresses.

      - alert: AmqpGwSlowHandshakes
        expr: histogram_quantile(0.9, rate(amqp_gw_handshake_seconds_bucket[5m])) > 2.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the clients of {{ $labels.route }} on {{ $labels.instance }} take over 2.5 s to connect."
          description: The gateway lacks processors for password checks, or its directory or broker is slow.

      - alert: AmqpGwConnectionsNearLimit
        expr: (sum without (route) (amqp_gw_connections) + amqp_gw_pending_handshakes) / amqp_gw_max_connections > 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} holds {{ $value | humanizePercentage }} of the connections that it may."
          description: Clients over the cap are refused. Add a gateway, or raise MAX_CONNECTIONS and the limit on open files.

      - alert: AmqpGwReloadFailed
        expr: amqp_gw_last_reload_ok == 0 or amqp_gw_sacred_last_reload_ok == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} runs with older files than those on its disk."
          description: No change takes effect, and a restart would fail. `amqp-gw check` lists the problems.

      - alert: AmqpGwRedisDown
        expr: amqp_gw_redis_up == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot use Redis."
          description: It counts connection limits and failed logins by itself, so a user gets the limit on each gateway.

      # Shorten these two times if your certificates are renewed later than that by design.
      - alert: AmqpGwCertificateExpiresSoon
        expr: >-
          (amqp_gw_certificate_expiry_timestamp_seconds or amqp_gw_sacred_certificate_expiry_timestamp_seconds)
          - time() < 14 * 86400 >= 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "The certificate {{ $labels.subject }} of {{ $labels.instance }} expires within 14 days."
          description: Renew it. The server picks up the new files without a restart.

      - alert: AmqpGwCertificateExpiring
        expr: >-
          (amqp_gw_certificate_expiry_timestamp_seconds or amqp_gw_sacred_certificate_expiry_timestamp_seconds)
          - time() < 86400
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The certificate {{ $labels.subject }} of {{ $labels.instance }} has expired, or will within a day."
          description: Peers refuse an expired certificate. Renew it now.

      - alert: AmqpGwAcmeRenewalFailing
        expr: amqp_gw_acme_last_attempt_ok == 0 and amqp_gw_acme_certificate_valid == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} fails to renew the certificate for {{ $labels.host }}."
          description: The old certificate serves until it expires. The log has the cause.

      - alert: AmqpGwAcmeNoCertificate
        expr: amqp_gw_acme_certificate_valid == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} has no valid certificate for {{ $labels.host }}."
          description: Clients cannot connect to that name. The log says why ACME fails.

      - alert: AmqpGwSacredStoreFailing
        expr: >-
          sum without (operation, code) (rate(amqp_gw_sacred_requests_total{code="451"}[5m])) > 0
          or sum without (outcome) (rate(amqp_gw_sacred_logins_total{outcome="error"}[5m])) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "The store of the SACRED server {{ $labels.instance }} fails."
          description: Logins or changes are refused. The server's log has the database's error.

      - alert: AmqpGwSacredFull
        expr: rate(amqp_gw_sacred_sessions_total{outcome="refused"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "The SACRED server {{ $labels.instance }} has no room for more sessions."
          description: Add a server, or raise SACRED_MAX_SESSIONS and the limit on open files.
