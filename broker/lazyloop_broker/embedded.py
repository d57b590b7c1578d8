"""A broker that installs with pip, for runs on one machine."""

import asyncio
import logging
import threading
import warnings
from collections.abc import Callable
from typing import Any

from amqtt.broker import Broker
from amqtt.errors import BrokerError
from amqtt.mqtt.protocol.broker_handler import BrokerProtocolHandler

from lazyloop_shared.basics.errors import InputError

LOOPBACK = "127.0.0.1"
_KEEPALIVE_GRACE = 3  # seconds


def _drop_silent_client(handler: Any) -> None:
    """amqtt ignores a keepalive that has run out, and so would never publish a frozen controller's last will."""
    handler.closing = asyncio.ensure_future(handler.handle_connection_closed())


async def serve(host: str, port: int, stop: threading.Event, on_ready: Callable[[int], None]) -> None:
    """Port 0 takes a free one, which `on_ready` is told."""
    # amqtt logs a traceback for every client that goes away without a word.
    for name in ("amqtt", "transitions", "asyncio"):
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    BrokerProtocolHandler.handle_read_timeout = _drop_silent_client
    config = {
        "listeners": {"default": {"type": "tcp", "bind": f"[{host}]:{port}" if ":" in host else f"{host}:{port}"}},
        "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        "session_expiry_interval": 5,
        "timeout_disconnect_delay": _KEEPALIVE_GRACE,
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            broker = Broker(config)
            await broker.start()
    except BrokerError as error:
        raise InputError(f"cannot listen on {host}:{port}: {error.__cause__ or error}") from None
    on_ready(broker._servers["default"].instance.sockets[0].getsockname()[1])
    await asyncio.to_thread(stop.wait)
