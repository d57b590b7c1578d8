"""Ports that stay ours while nothing listens on them.

The port of a closed `bind(0)` socket is no such port: the system may hand it to any other socket, even to a client
that is trying to connect to it. So ours lie outside the ephemeral range. Other test processes keep off, because we
hold the UDP port of the same number until this process ends.
"""

import random
import socket
from pathlib import Path

_RANGE_FILE = Path("/proc/sys/net/ipv4/ip_local_port_range")
_FIRST = 10_000  # above the well-known services, MQTT's and Dask's among them
_held = []


def ephemeral_ports():
    first, last = map(int, _RANGE_FILE.read_text().split()) if _RANGE_FILE.exists() else (32_768, 65_535)
    return range(first, last + 1)


def reserve(port):
    """Whether the port was free, and is now ours."""
    token = socket.socket(type=socket.SOCK_DGRAM)
    try:
        token.bind(("127.0.0.1", port))
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", port))
    except OSError:
        token.close()
        return False
    _held.append(token)
    return True


def free_port():
    ephemeral = ephemeral_ports()
    ports = [port for port in range(_FIRST, 65_536) if port not in ephemeral]
    ports = ports or [port for port in range(1024, _FIRST) if port not in ephemeral] or ephemeral
    # Not the module's generator, which tests seed.
    return next(filter(reserve, random.SystemRandom().choices(ports, k=1000)))
