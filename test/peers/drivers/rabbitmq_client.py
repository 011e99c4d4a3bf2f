"""RabbitMQ's AMQP 1.0 client for Python, driven by one line of JSON for each operation. See ../client.go."""

import json
import os
import sys
import uuid
from collections import deque
from urllib.parse import quote, urlsplit

import rabbitmq_amqp_python_client as rabbit
from rabbitmq_amqp_python_client.qpid.proton import ProtonException

FIELDS = {"To": "address", "Subject": "subject", "ReplyTo": "reply_to",
          "MessageID": "id", "CorrelationID": "correlation_id"}
FAILURES = (ProtonException, rabbit.AmqpMessageRejectedException, rabbit.ValidationCodeException)


class Inbox(rabbit.AMQPMessagingHandler):
    """Keeps what arrives. Consumer.run would never return, so take runs the event loop itself."""

    def __init__(self):
        super().__init__()
        self.events = deque()
        self.container = None

    def on_link_opened(self, event):
        self.container = event.container

    # The client's own method fails on a message with no annotations.
    def on_message(self, event):
        self.events.append(event)

    def take(self):
        self.container.timeout = 0.1
        while not self.events:
            self.container.process()
        event = self.events.popleft()
        if not event.delivery.settled:
            self.delivery_context.accept(event)
        self.container.timeout = 0
        for _ in range(3):
            self.container.process()
        return event.message


class Client:
    def __init__(self):
        self.connection = None
        self.publishers, self.inboxes = {}, {}

    def connect(self, command):
        dial = command["Dial"]
        url = urlsplit(dial["URL"])
        # Proton does not look for an IP address in a certificate.
        host = "localhost" if url.scheme == "amqps" else url.hostname
        account = ":".join(quote(dial[part], safe="") for part in ("User", "Password"))
        vhost = quote(dial["Hostname"].removeprefix("vhost:"), safe="")
        self.connection = rabbit.Connection(
            f"{url.scheme}://{account}@{host}:{url.port}/{vhost}",
            ssl_context=rabbit.PosixSslConfigurationContext(dial["CAFile"]) if dial["CAFile"] else None,
            recovery_configuration=rabbit.RecoveryConfiguration(active_recovery=False))
        self.connection.dial()

    def send(self, command):
        address, fields = command["Address"], command["Message"]
        publisher = self.publishers.pop(address, None) or self.connection.publisher(address)
        message = rabbit.Message(body=fields["Body"].encode(), application_properties=fields["Properties"])
        for ours, theirs in FIELDS.items():
            if fields[ours]:
                setattr(message, theirs, fields[ours])
        if fields["UserID"]:
            message.user_id = fields["UserID"].encode()
        publisher.publish(message)
        self.publishers[address] = publisher

    def consume(self, address, options):
        inbox = Inbox()
        consumer = self.connection.consumer(address or None, message_handler=inbox, consumer_options=options)
        # The consumer is kept, as it stops calling its handler once it is collected.
        self.inboxes[address or consumer.address] = inbox, consumer
        return address or consumer.address

    def listen(self, command):
        address = command["Address"]
        if not address:
            address = self.consume(address, rabbit.ConsumerOptions(rabbit.ConsumerSettleStrategy.DirectReplyTo))
        elif address not in self.inboxes:
            self.consume(address, None)
        return {"Address": address}

    def listen_to(self, command):
        offset = command["Source"]["Offset"]
        self.consume(command["Address"], None if offset is None else rabbit.StreamConsumerOptions(offset))

    def receive(self, command):
        inbox, _ = self.inboxes[self.listen(command)["Address"]]
        message = inbox.take()
        fields = {ours: getattr(message, theirs) for ours, theirs in FIELDS.items()}
        return {"Message": dict(
            fields, Binary=True, Body=bytes(message.body).decode(), UserID=(message.user_id or b"").decode(),
            Properties={name: str(value) for name, value in (message.application_properties or {}).items()})}

    def declare_queue(self, command):
        node = command["Node"]
        # This client makes up no names, so the driver follows the other two.
        name = node["Name"] or f"client.gen-{uuid.uuid4().hex}"
        if node["Type"] == "stream":
            queue = rabbit.StreamSpecification(name)
        elif node["Type"] == "quorum":
            queue = rabbit.QuorumQueueSpecification(name)
        else:
            queue = rabbit.ClassicQueueSpecification(
                name, is_exclusive=node["Exclusive"], is_auto_delete=node["Exclusive"],
                dead_letter_exchange=node["DeadLetterExchange"] or None)
        self.connection.management().declare_queue(queue)
        return {"Address": name}

    def declare_exchange(self, command):
        node = command["Node"]
        self.connection.management().declare_exchange(rabbit.ExchangeCustomSpecification(node["Name"], node["Type"]))

    def purge_queue(self, command):
        self.connection.management().purge_queue(command["Node"]["Name"])

    def delete_queue(self, command):
        self.connection.management().delete_queue(command["Node"]["Name"])

    def delete_exchange(self, command):
        self.connection.management().delete_exchange(command["Node"]["Name"])

    def bind(self, command):
        self.connection.management().bind(binding(command))

    def unbind(self, command):
        self.connection.management().unbind(binding(command))

    def renew_token(self, command):
        self.connection.management().refresh_token(command["Dial"]["Password"])

    def close(self, _):
        self.connection.close()


def binding(command):
    fields = command["Binding"]
    return rabbit.ExchangeToQueueBindingSpecification(fields["Exchange"], fields["Queue"], fields["Key"])


def snake_case(name):
    return "".join("_" + letter.lower() if letter.isupper() else letter for letter in name)


client = Client()
for line in sys.stdin:
    request = json.loads(line)
    try:
        answer = getattr(client, snake_case(request["Op"]))(request) or {}
    except FAILURES as failure:
        answer = {"Failure": {"Condition": getattr(failure, "condition", None), "Description": str(failure)}}
    print(json.dumps(answer), flush=True)
os._exit(0)  # Proton's finalizers can crash an orderly exit
