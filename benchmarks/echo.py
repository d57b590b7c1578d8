"""`python echo.py PORT` is the yardstick: bare paho that answers each message on `echo/e/NAME` at `ll/c/NAME`."""

import socket
import sys

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

client = Client(CallbackAPIVersion.VERSION2)
client.on_subscribe = lambda *_: print("ready", flush=True)
client.on_message = lambda _client, _data, message: client.publish("ll/c/" + message.topic[7:], message.payload)
client.connect("127.0.0.1", int(sys.argv[1]))
client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
client.subscribe("echo/e/+")
client.loop_forever()
