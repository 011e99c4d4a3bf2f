"""Sends a plan's messages with Qpid Proton, without waiting for outcomes. See ../burst_test.go."""

import json
import os
import sys

from proton import Delivery, Message
from proton.handlers import MessagingHandler, TransactionHandler
from proton.reactor import Container

plan = json.load(sys.stdin)
messages = plan["Messages"]


class Burst(MessagingHandler, TransactionHandler):
    def __init__(self):
        super().__init__()
        self.report = {"Outcomes": [""] * len(messages), "Closed": [""] * len(plan["Links"]), "Commits": []}
        self.next, self.unsettled, self.transaction = 0, 0, None

    def on_start(self, event):
        self.container = event.container
        self.connection = self.container.connect(
            f"amqp://{plan['Host']}:{plan['Port']}", user=plan["User"], password=plan["Password"],
            allowed_mechs="PLAIN", allow_insecure_mechs=True, reconnect=False)
        self.links = [self.container.create_sender(self.connection, address or None, name=f"{self.container.container_id}-{i}")
                      for i, address in enumerate(plan["Links"])]
        if plan["Transacted"]:
            self.container.declare_transaction(self.connection, handler=self)

    def pump(self):
        if plan["Transacted"] and not self.transaction:
            return
        while self.next < len(messages):
            m = messages[self.next]
            link = self.links[m["Link"]]
            if not self.report["Closed"][m["Link"]]:
                if link.credit <= 0:
                    return
                self.send(link, m)
            self.next += 1
            if m["Commit"]:
                self.transaction.commit()
                self.transaction = None
                return
        # What Proton had queued for a link when that closed is never sent.
        unsent = sum(link.queued for link, closed in zip(self.links, self.report["Closed"], strict=True) if closed)
        if self.unsettled == unsent:
            self.connection.close()

    def send(self, link, m):
        message = Message(address=m["To"] or None, subject=m["Subject"] or None, id="i" * m["IDSize"],
                          body=bytes(m["Size"]), inferred=True)
        delivery = self.transaction.send(link, message) if self.transaction else link.send(message)
        delivery.index = self.next
        if m["Settled"]:
            delivery.settle()
        else:
            self.unsettled += 1

    def on_sendable(self, _):
        self.pump()

    def on_settled(self, event):
        delivery = event.delivery
        if not hasattr(delivery, "index"):
            return
        if delivery.remote_state == Delivery.ACCEPTED:
            self.report["Outcomes"][delivery.index] = "accepted"
        elif delivery.remote.condition:
            self.report["Outcomes"][delivery.index] = str(delivery.remote.condition.name)
        self.unsettled -= 1
        self.pump()

    def on_link_error(self, event):
        self.report["Closed"][self.links.index(event.link)] = str(event.link.remote_condition.name)
        self.pump()

    def on_transaction_declared(self, event):
        self.transaction = event.transaction
        self.pump()

    def on_transaction_committed(self, _):
        self.discharged("accepted")

    def on_transaction_commit_failed(self, event):
        self.discharged(str(event.delivery.remote.condition.name))

    def discharged(self, outcome):
        self.report["Commits"].append(outcome)
        self.container.declare_transaction(self.connection, handler=self)

    def on_connection_closed(self, _):
        print(json.dumps(self.report), flush=True)
        os._exit(0)  # Proton's finalizers can crash an orderly exit


Container(Burst()).run()
