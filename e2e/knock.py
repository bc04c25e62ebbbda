"""Sends some bytes to a port, and prints all that comes back before the other end closes or falls silent.

It reads one JSON object: host, port and send; for TLS also authority; to show a certificate also identity, with its key.
"""

import contextlib
import json
import socket
import ssl
import sys
import tempfile

SILENCE_SECONDS = 5

order = json.load(sys.stdin)
connection = socket.create_connection((order["host"], order["port"]), timeout=SILENCE_SECONDS)
received = b""
with contextlib.suppress(OSError), tempfile.NamedTemporaryFile("w") as identity:
    if order["authority"]:
        context = ssl.create_default_context(cadata=order["authority"])
        if order["identity"]:
            print(order["identity"], file=identity, flush=True)
            context.load_cert_chain(identity.name)
        connection = context.wrap_socket(connection, server_hostname=order["host"])
    connection.sendall(order["send"].encode())
    while more := connection.recv(65536):
        received += more
sys.stdout.buffer.write(received)
