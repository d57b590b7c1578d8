"""A source of events that costs almost nothing, so that it does not set the pace: raw MQTT on one socket."""

import socket
import time
from collections.abc import Callable, Iterable
from itertools import islice

_WINDOW, _BURST = 1000, 250  # events in flight at most, and sent at a time
_CONNECT = b"\x10\x11\x00\x04MQTT\x04\x02\x00\x00\x00\x05flood"
_SUBSCRIBE = b"\x82\x0b\x00\x01\x00\x06ll/c/+\x00"
_ANSWER = b"ll/c/"


def publish_packet(topic: str, payload: bytes) -> bytes:
    body = len(topic).to_bytes(2, "big") + topic.encode() + payload
    return b"\x30" + bytes([len(body)]) + body


def flood(port: int, packets: Iterable[bytes], on_burst: Callable[[int], None] = lambda answered: None) -> float:
    """Send events that each get an answer, and return the answers per second."""
    with socket.create_connection(("127.0.0.1", port), timeout=20) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.sendall(_CONNECT + _SUBSCRIBE)
        for size in (4, 5):  # the two acknowledgements
            connection.recv(size)
        packets, tail = iter(packets), b""
        sent = answered = 0
        started = time.perf_counter()
        while True:
            burst = list(islice(packets, _BURST))
            connection.sendall(b"".join(burst))
            sent += len(burst)
            while sent - answered > (_WINDOW - _BURST if burst else 0):
                time.sleep(0.002)  # so that one read takes many answers
                if not (data := connection.recv(1 << 20)):
                    raise ConnectionError("the broker hung up")
                answered += (tail + data).count(_ANSWER)
                tail = data[1 - len(_ANSWER) :]
            on_burst(answered)
            if not burst:
                return answered / (time.perf_counter() - started)
