"""Qpid Proton as a broker that accepts every message and prints its body.

Proton drops a connection whose delivery ids have a gap, which RabbitMQ does not.
"""
import sys

from proton.handlers import MessagingHandler
from proton.reactor import Container


class Broker(MessagingHandler):
    def on_start(self, event):
        event.container.listen(sys.argv[1])

    def on_link_opening(self, event):
        event.link.target.copy(event.link.remote_target)
        event.link.snd_settle_mode = event.link.remote_snd_settle_mode

    def on_message(self, event):
        print("received", event.message.body[:20], flush=True)


Container(Broker(prefetch=100)).run()
