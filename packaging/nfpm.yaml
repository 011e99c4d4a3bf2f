# The .deb and the .rpm. packaging/release runs nfpm in the folder that it has made for a Linux archive.
name: amqp-gw
version: ${VERSION}
arch: ${ARCH}
section: net
maintainer: The amqp-gw authors
license: MIT
description: |-
  AMQP 1.0 security gateway
  It stands before a message broker, and adds TLS, authentication,
  authorization and rate limits.

contents:
  - {src: amqp-gw, dst: /usr/bin/amqp-gw}
  - {src: amqp-gw.service, dst: /usr/lib/systemd/system/amqp-gw.service, packager: rpm}
  # Debian 11's tools look for units only here.
  - {src: amqp-gw.service, dst: /lib/systemd/system/amqp-gw.service, packager: deb}

  # The settings may hold secrets, which the service can read and cannot change.
  - {dst: /etc/amqp-gw, type: dir, file_info: {mode: 0750, group: amqp-gw}}
  - src: deploy/systemd/amqp-gw.yaml
    dst: /etc/amqp-gw/amqp-gw.yaml
    type: config|noreplace
    file_info: {mode: 0640, group: amqp-gw}

  - {src: completion/amqp-gw.bash, dst: /usr/share/bash-completion/completions/amqp-gw}
  - {src: completion/amqp-gw.fish, dst: /usr/share/fish/vendor_completions.d/amqp-gw.fish}
  - {src: completion/amqp-gw.zsh, dst: /usr/share/zsh/vendor-completions/_amqp-gw, packager: deb}
  - {src: completion/amqp-gw.zsh, dst: /usr/share/zsh/site-functions/_amqp-gw, packager: rpm}

  - {dst: /usr/share/amqp-gw, type: dir}
  - {src: schemas, dst: /usr/share/amqp-gw/schemas, type: tree}
  - {src: deploy/systemd/low-ports.conf, dst: /usr/share/amqp-gw/low-ports.conf}

  - {dst: /usr/share/doc/amqp-gw, type: dir}
  - {src: README.md, dst: /usr/share/doc/amqp-gw/README.md}
  - {src: docs, dst: /usr/share/doc/amqp-gw/docs, type: tree}
  - {src: LICENSE, dst: /usr/share/doc/amqp-gw/copyright}
  - {src: THIRD-PARTY-NOTICES.txt, dst: /usr/share/doc/amqp-gw/THIRD-PARTY-NOTICES.txt}

scripts:
  preinstall: scripts/preinstall
  postinstall: scripts/postinstall
  preremove: scripts/preremove
  postremove: scripts/postremove

overrides:
  deb:
    depends: [procps] # The unit's reload runs /bin/kill.
    recommends: [ca-certificates]
  rpm:
    depends: [/usr/sbin/useradd, /usr/bin/kill]
    recommends: [ca-certificates]
deb:
  predepends: [passwd]
rpm:
  buildhost: localhost
