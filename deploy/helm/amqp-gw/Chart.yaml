apiVersion: v2
name: amqp-gw
description: An AMQP 1.0 security gateway, with an optional SACRED credential server and Redis
type: application
version: 0.1.0
# The image has no shell, so the pause before a drain needs the kubelet's own sleep action.
kubeVersion: ">=1.30.0-0"
keywords: [amqp, gateway, rabbitmq, artemis, tls]
