module github.com/amqp-gw/amqp-gw/test/peers/rabbitgo

go 1.26.0

require (
	github.com/Azure/go-amqp v1.5.0
	github.com/rabbitmq/rabbitmq-amqp-go-client v0.4.0
)

require github.com/google/uuid v1.6.0 // indirect
