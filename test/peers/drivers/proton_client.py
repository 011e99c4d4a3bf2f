"""Qpid Proton, driven by one line of JSON for each operation. See ../client.go."""

import json
import os
import sys
import uuid

from proton import Delivery, Endpoint, Message, SSLDomain
from proton.reactor import Container

FIELDS = {"To": "address", "Subject": "subject", "ReplyTo": "reply_to",
          "MessageID": "id", "CorrelationID": "correlation_id"}


class Failure(Exception):
    def __init__(self, scope, condition):
        self.fields = {"Scope": scope,
                       "Condition": condition and str(condition.name),
                       "Description": condition and condition.description}


class Client:
    def __init__(self):
        self.container = Container()
        self.container.start()
        self.senders, self.receivers = {}, {}
        self.ended = self.connection = self.session = None

    # Proton forgets a connection's condition along with its transport.
    def on_connection_remote_close(self, event):
        self.ended = self.ended or Failure("connection", event.connection.remote_condition)
        event.connection.close()

    def on_transport_closed(self, event):
        self.ended = self.ended or Failure("transport", event.transport.condition)

    on_transport_tail_closed = on_transport_closed

    def until(self, done, link=None):
        while not done():
            if self.ended:
                self.flush()
                raise self.ended
            for scope, endpoint in (("session", self.session), ("link", link)):
                if endpoint is not None and endpoint.state & Endpoint.REMOTE_CLOSED:
                    endpoint.close()
                    self.flush()
                    raise Failure(scope, endpoint.remote_condition)
            self.container.timeout = 0.1
            self.container.process()

    def flush(self):
        self.container.timeout = 0
        for _ in range(3):
            self.container.process()

    def connect(self, command):
        dial = command["Dial"]
        domain = None
        if dial["URL"].startswith("amqps:"):
            domain = SSLDomain(SSLDomain.MODE_CLIENT)
            if dial["CAFile"]:
                domain.set_trusted_ca_db(dial["CAFile"])
            domain.set_peer_authentication(SSLDomain.VERIFY_PEER_NAME)
            if dial["CertFile"]:
                domain.set_credentials(dial["CertFile"], dial["KeyFile"], None)
        self.container.container_id = dial["ContainerID"] or self.container.container_id
        self.connection = self.container.connect(
            dial["URL"], handler=self, reconnect=False, ssl_domain=domain, sni=dial["ServerName"],
            sasl_enabled=bool(dial["Mechanism"]), allowed_mechs=dial["Mechanism"] or None,
            allow_insecure_mechs=True, user=dial["User"] or None, password=dial["Password"] or None,
            virtual_host=dial["Hostname"] or None, max_frame_size=dial["MaxFrameSize"] or None)
        self.until(lambda: not self.connection.state & Endpoint.REMOTE_UNINIT)

    def begin(self):
        if self.session is None:
            self.session = self.connection.session()
            self.session.open()
        return self.session

    def send(self, command):
        address, fields = command["Address"], command["Message"]
        link = self.senders.pop(address, None)
        if link is None:
            link = self.container.create_sender(self.begin(), address or None, name=str(uuid.uuid4()))
        message = Message(body=fields["Body"].encode() if fields["Binary"] else fields["Body"],
                          inferred=fields["Binary"], properties=fields["Properties"])
        for ours, theirs in FIELDS.items():
            if fields[ours]:
                setattr(message, theirs, fields[ours])
        if fields["UserID"]:
            message.user_id = fields["UserID"].encode()
        self.until(lambda: link.credit > 0, link)
        delivery = link.send(message)
        self.until(lambda: delivery.settled, link)
        self.senders[address] = link
        state, condition = delivery.remote_state, delivery.remote.condition
        delivery.settle()
        if state != Delivery.ACCEPTED:
            raise Failure("delivery", condition)

    def listen(self, command):
        address = command["Address"]
        if address not in self.receivers:
            link = self.container.create_receiver(
                self.begin(), address or None, dynamic=not address, name=str(uuid.uuid4()))
            self.until(lambda: link.remote_source.address, link)
            address = address or link.remote_source.address
            self.receivers[address] = link
        return {"Address": address}

    def receive(self, command):
        address = self.listen(command)["Address"]
        link = self.receivers.pop(address)
        link.flow(1)
        self.until(lambda: link.current is not None and not link.current.partial, link)
        self.receivers[address] = link
        delivery, message = link.current, Message()
        message.decode(link.recv(delivery.pending))
        link.advance()
        delivery.update(Delivery.ACCEPTED)
        delivery.settle()
        self.flush()
        binary = isinstance(message.body, (bytes, memoryview))
        fields = {ours: getattr(message, theirs) for ours, theirs in FIELDS.items()}
        return {"Message": dict(
            fields, Binary=binary, Body=bytes(message.body).decode() if binary else message.body,
            UserID=(message.user_id or b"").decode(),
            Properties={name: str(int(value)) if isinstance(value, int) else str(value)
                        for name, value in (message.properties or {}).items()})}

    def wait(self, _):
        self.session = None
        self.until(lambda: False)

    def close(self, command):
        self.connection.close()
        self.wait(command)


client = Client()
for line in sys.stdin:
    request = json.loads(line)
    try:
        answer = getattr(client, request["Op"])(request) or {}
    except Failure as failure:
        answer = {"Failure": failure.fields}
    print(json.dumps(answer), flush=True)
os._exit(0)  # Proton's finalizers can crash an orderly exit
