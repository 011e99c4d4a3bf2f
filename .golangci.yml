version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - exhaustive
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - rowserrcheck
    - unconvert
    - unparam
    - usestdlibvars
    - wastedassign
  settings:
    exhaustive:
      default-signifies-exhaustive: false
      # Descriptors are an open set that the peer chooses from, and no place takes more than a few.
      ignore-types: ['/internal/amqp\.Code$']
    # What each package may import, tests aside. Only cmd and test may import anything.
    depguard:
      rules:
        header:
          files: ["${base-path}/header/**", "!$test"]
          allow:
            - $gostd
        saslframe:
          files: ["${base-path}/saslframe/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp$
        tlslayer:
          files: ["${base-path}/tlslayer/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/textfile
            - github.com/youmark/pkcs8
            - software.sslmate.com/src/go-pkcs12
        policy:
          files: ["${base-path}/policy/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/textfile
            - github.com/amqp-gw/amqp-gw/internal/cidr
            - github.com/amqp-gw/amqp-gw/internal/yamlfile
            - go.yaml.in/yaml
            - github.com/dustin/go-humanize
        beepbridge:
          files: ["${base-path}/beepbridge/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp
            - github.com/amqp-gw/amqp-gw/internal/beep
            - github.com/amqp-gw/amqp-gw/internal/guard$
            - github.com/amqp-gw/amqp-gw/internal/sacred$
            - github.com/amqp-gw/amqp-gw/internal/textfile
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/amqp-gw/amqp-gw/tlslayer
            - github.com/emersion/go-sasl
        amqp:
          files: ["${base-path}/internal/amqp/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp
        beep:
          files: ["${base-path}/internal/beep/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/tlsfail
            - github.com/amqp-gw/amqp-gw/internal/beep
            - github.com/amqp-gw/amqp-gw/internal/stack
            - github.com/emersion/go-sasl
        sacred:
          files: ["${base-path}/internal/sacred/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/beep
            - github.com/amqp-gw/amqp-gw/internal/sacred
            - github.com/emersion/go-sasl
            - go.uber.org/zap
            - github.com/jackc/pgx
            - modernc.org/sqlite
            - golang.org/x/crypto
        auth:
          files: ["${base-path}/internal/auth/*.go", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/guard$
            - github.com/amqp-gw/amqp-gw/tlslayer
            - github.com/emersion/go-sasl
            - github.com/xdg-go
            - golang.org/x/text
        sources:
          files: ["${base-path}/internal/auth/*/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/sacred$
            - github.com/amqp-gw/amqp-gw/internal/tlsfail
            - github.com/amqp-gw/amqp-gw/internal/auth$
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/guard$
            - github.com/amqp-gw/amqp-gw/internal/loader
            - github.com/amqp-gw/amqp-gw/internal/textfile
            - github.com/amqp-gw/amqp-gw/beepbridge
            - github.com/amqp-gw/amqp-gw/tlslayer
            - github.com/go-jose/go-jose
            - github.com/go-ldap/ldap
            - github.com/rogpeppe/go-internal/lockedfile
            - github.com/xdg-go
            - golang.org/x/crypto
        acme:
          files: ["${base-path}/internal/acme/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/guard$
            - github.com/amqp-gw/amqp-gw/internal/listen
            - github.com/amqp-gw/amqp-gw/internal/loader
            - github.com/amqp-gw/amqp-gw/tlslayer
            - github.com/caddyserver/certmagic
            - github.com/gofrs/flock
            - github.com/mholt/acmez
            - github.com/prometheus
            - go.uber.org/zap
            - golang.org/x
        loader:
          files: ["${base-path}/internal/loader/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/tlslayer
        upstream:
          files: ["${base-path}/internal/upstream/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/header
            - github.com/amqp-gw/amqp-gw/saslframe
            - github.com/amqp-gw/amqp-gw/tlslayer
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/internal/stream
            - github.com/emersion/go-sasl
            - github.com/pires/go-proxyproto
        tunnel:
          files: ["${base-path}/internal/tunnel/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/internal/stack
            - github.com/amqp-gw/amqp-gw/internal/stream
            - github.com/amqp-gw/amqp-gw/internal/enforce
            - github.com/amqp-gw/amqp-gw/policy
        enforce:
          files: ["${base-path}/internal/enforce/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/policy
            - golang.org/x/time
            - github.com/dustin/go-humanize
        guard:
          files: ["${base-path}/internal/guard/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/guard
            - github.com/redis/go-redis
        config:
          files: ["${base-path}/internal/config/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/textfile
            - github.com/amqp-gw/amqp-gw/internal/sacred$
            - github.com/amqp-gw/amqp-gw/internal/config/setting
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/caarlos0/env
            - github.com/amqp-gw/amqp-gw/internal/cidr
            - github.com/amqp-gw/amqp-gw/internal/yamlfile
            - go.yaml.in/yaml
            - github.com/dustin/go-humanize
        gateway:
          files: ["${base-path}/internal/gateway/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/acme
            - github.com/amqp-gw/amqp-gw/internal/auth$
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/enforce
            - github.com/amqp-gw/amqp-gw/internal/events
            - github.com/amqp-gw/amqp-gw/internal/guard
            - github.com/amqp-gw/amqp-gw/internal/handshake
            - github.com/amqp-gw/amqp-gw/internal/listen
            - github.com/amqp-gw/amqp-gw/internal/refusal
            - github.com/amqp-gw/amqp-gw/internal/route
            - github.com/amqp-gw/amqp-gw/internal/stack
            - github.com/amqp-gw/amqp-gw/internal/transport
            - github.com/amqp-gw/amqp-gw/internal/tunnel
            - github.com/amqp-gw/amqp-gw/internal/upstream
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/prometheus
            - go.uber.org/zap
        handshake:
          files: ["${base-path}/internal/handshake/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/internal/auth$
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/guard
            - github.com/amqp-gw/amqp-gw/internal/refusal
            - github.com/amqp-gw/amqp-gw/internal/route
            - github.com/amqp-gw/amqp-gw/internal/stream
            - github.com/amqp-gw/amqp-gw/internal/transport
            - github.com/amqp-gw/amqp-gw/internal/upstream
            - github.com/amqp-gw/amqp-gw/header
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/amqp-gw/amqp-gw/saslframe
            - github.com/emersion/go-sasl
        route:
          files: ["${base-path}/internal/route/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/acme
            - github.com/amqp-gw/amqp-gw/internal/textfile
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/internal/auth
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/enforce
            - github.com/amqp-gw/amqp-gw/internal/guard
            - github.com/amqp-gw/amqp-gw/internal/loader
            - github.com/amqp-gw/amqp-gw/internal/sacrednode
            - github.com/amqp-gw/amqp-gw/internal/stream
            - github.com/amqp-gw/amqp-gw/internal/transport
            - github.com/amqp-gw/amqp-gw/internal/tunnel
            - github.com/amqp-gw/amqp-gw/internal/upstream
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/amqp-gw/amqp-gw/tlslayer
            - github.com/dustin/go-humanize
            - github.com/emersion/go-sasl
            - go.uber.org/zap
        transport:
          files: ["${base-path}/internal/transport/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/tlsfail
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/refusal
            - github.com/amqp-gw/amqp-gw/internal/stream
            - github.com/amqp-gw/amqp-gw/header
            - github.com/coder/websocket
            - github.com/pires/go-proxyproto
        sacrednode:
          files: ["${base-path}/internal/sacrednode/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/internal/auth$
            - github.com/amqp-gw/amqp-gw/internal/enforce
            - github.com/amqp-gw/amqp-gw/internal/stream
            - github.com/amqp-gw/amqp-gw/internal/tunnel
            - github.com/amqp-gw/amqp-gw/beepbridge
            - github.com/amqp-gw/amqp-gw/policy
        events:
          files: ["${base-path}/internal/events/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/hashicorp/golang-lru
            - github.com/amqp-gw/amqp-gw/internal/enforce
            - github.com/amqp-gw/amqp-gw/internal/refusal
            - github.com/amqp-gw/amqp-gw/internal/tunnel
            - github.com/prometheus
            - go.uber.org/zap
        suggest:
          files: ["${base-path}/internal/suggest/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/enforce
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/dustin/go-humanize
            - golang.org/x/text
        refusal:
          files: ["${base-path}/internal/refusal/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/amqp-gw/amqp-gw/saslframe
        admin:
          files: ["${base-path}/internal/admin/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/policy
            - github.com/amqp-gw/amqp-gw/internal/gateway
            - github.com/amqp-gw/amqp-gw/internal/route
            - github.com/amqp-gw/amqp-gw/internal/sacred$
            - github.com/amqp-gw/amqp-gw/internal/beep$
            - github.com/amqp-gw/amqp-gw/internal/config
            - github.com/amqp-gw/amqp-gw/internal/listen
            - github.com/hashicorp/golang-lru
            - github.com/prometheus
            - go.uber.org/zap
            - golang.org/x
        probe:
          files: ["${base-path}/internal/probe/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/internal/tlsfail
            - github.com/amqp-gw/amqp-gw/header
            - github.com/amqp-gw/amqp-gw/saslframe
            - github.com/amqp-gw/amqp-gw/internal/amqp$
            - github.com/coder/websocket
            - github.com/emersion/go-sasl
            - github.com/xdg-go/scram
        memqueue:
          files: ["${base-path}/internal/memqueue/**", "!$test"]
          allow:
            - $gostd
            - github.com/amqp-gw/amqp-gw/header
            - github.com/amqp-gw/amqp-gw/saslframe
            - github.com/amqp-gw/amqp-gw/internal/amqp
            - github.com/amqp-gw/amqp-gw/internal/stream
        yamlfile:
          files: ["${base-path}/internal/yamlfile/**", "!$test"]
          allow:
            - $gostd
            - go.yaml.in/yaml
            - github.com/agnivade/levenshtein
        leaves:
          files: ["${base-path}/internal/{cidr,devca,filewatch,listen,stack,stream,textfile,tlsfail}/**", "!$test"]
          allow:
            - $gostd
            - github.com/dustin/go-humanize
            - golang.org/x
        no-unsafe:
          files: ["$all", "!${base-path}/internal/stream/socket_linux.go"]
          list-mode: lax
          deny:
            - pkg: unsafe
              desc: only the raw system calls may use it, and nothing may reach into crypto/tls
        raw-calls:
          files: ["${base-path}/internal/stream/socket_linux.go"]
          list-mode: lax
          deny:
            - pkg: crypto
              desc: the one file with unsafe knows nothing of TLS
  exclusions:
    presets:
      - std-error-handling # Close, Flush and prints to the terminal

formatters:
  enable:
    - gofmt

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  allow-parallel-runners: true
