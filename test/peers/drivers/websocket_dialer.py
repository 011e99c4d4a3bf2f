"""Sends the SASL header with websocket-client, and prints the answer. See ../dialers.go."""

import sys

import websocket

url, ca_file = sys.argv[1:]
connection = websocket.create_connection(url, subprotocols=["amqp"], sslopt={"ca_certs": ca_file})
connection.send_binary(b"AMQP\x03\x01\x00\x00")
print(connection.recv())
connection.close()
