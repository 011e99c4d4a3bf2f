# TLS in front of a broker on this machine, which checks the passwords.
listen: amqps://:5671
tls_cert: /etc/amqp-gw/tls.crt
tls_key: /etc/amqp-gw/tls.key
upstream: amqp://127.0.0.1:5672
drain_grace: 20s
