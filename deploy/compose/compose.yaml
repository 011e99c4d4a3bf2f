# RabbitMQ behind the gateway; only the gateway's ports are published.
# It needs a few files in ./private first: see docs/install.md.
name: amqp-gw
services:
  amqp-gw:
    build:
      context: ../..
      args: [VERSION]
    user: ${RUN_AS:?set RUN_AS to the uid:gid that owns ./private}
    environment:
      AMQP_GW_UPSTREAM: amqp://rabbitmq:5672
      AMQP_GW_TLS_CERT: /etc/amqp-gw/tls.crt
      AMQP_GW_TLS_KEY: /etc/amqp-gw/tls.key
      AMQP_GW_ADMIN: ":9671"
      AMQP_GW_ADMIN_TOKEN_FILE: /etc/amqp-gw/admin-token
    volumes:
      - ./private:/etc/amqp-gw:ro
    ports:
      - "5671:5671"
      - "127.0.0.1:9671:9671"
    # The image has this check too, but Podman drops it from images that it builds.
    healthcheck:
      test: [CMD, /amqp-gw, healthcheck]
      interval: 10s
      timeout: 5s
      start_period: 1m
    depends_on: [rabbitmq]
    restart: unless-stopped
    stop_grace_period: 15s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

  rabbitmq:
    image: rabbitmq:4
    hostname: rabbitmq # the node's name, under which it keeps its data
    environment:
      RABBITMQ_DEFAULT_USER: app
      RABBITMQ_DEFAULT_PASS: ${BROKER_PASSWORD:?set BROKER_PASSWORD for the user app}
    volumes:
      - rabbitmq:/var/lib/rabbitmq
    restart: unless-stopped

volumes:
  rabbitmq:
