"""One plant's MQTT connection, which comes back by itself."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Sequence
from contextlib import suppress

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from lazyloop_shared.basics.errors import PeerError
from lazyloop_shared.protocol.connection import KEEPALIVE, NO_DELAY, Broker, backoff
from lazyloop_shared.protocol.wire import Message

_PATIENCE = 3.0  # seconds, for each of the broker's acknowledgements
_quiet_log = logging.getLogger("lazyloop.mqtt")  # the session reports what matters
_quiet_log.disabled = True


class Link:
    def __init__(
        self,
        broker: Broker,
        topics: Sequence[str],
        qos: int,
        on_message: Callable[[Message], None],
        on_change: Callable[[], None],
    ) -> None:
        self._broker, self._topics, self._qos = broker, topics, qos
        self._on_message, self._on_change = on_message, on_change
        self._outbox: asyncio.Queue[Message] = asyncio.Queue()
        self.connected = False
        self.trouble = "no answer"  # why the last try failed
        self.failure: PeerError | None = None  # set when trying again is of no use

    def publish(self, message: Message) -> None:
        self._outbox.put_nowait(message)

    async def flush(self) -> None:
        with suppress(TimeoutError):
            if self.connected:
                await asyncio.wait_for(self._outbox.join(), _PATIENCE)

    async def keep_up(self) -> None:
        """Runs until it is cancelled or refused."""
        delays = backoff()
        while not self.failure:
            try:
                await self._serve()
            except* (aiomqtt.MqttError, OSError) as errors:
                cause = errors.exceptions[0]
            if self.connected:
                delays, self.connected, self.trouble = backoff(), False, "the connection was lost"
            elif isinstance(cause, MqttConnectError):
                self.trouble = str(cause)
                self.failure = self._broker.refusal(getattr(cause.rc, "value", 0))
            else:
                self.trouble = str(cause)
                self.failure = await asyncio.to_thread(self._broker.tls_failure)
            self._on_change()
            await asyncio.sleep(next(delays))

    async def _serve(self) -> None:
        broker = self._broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=f"ll{secrets.token_hex(8)}",  # equal ids would evict each other
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls_context(),
            keepalive=KEEPALIVE,
            timeout=_PATIENCE,
            socket_options=[NO_DELAY],
            logger=_quiet_log,
        )
        async with client, asyncio.TaskGroup() as tasks:
            await client.subscribe([(topic, self._qos) for topic in self._topics])
            self._outbox = asyncio.Queue()  # what waited for the old connection is out of date
            tasks.create_task(self._send(client))
            self.connected = True
            self._on_change()
            async for message in client.messages:
                self._on_message(Message(message.topic.value, message.payload))

    async def _send(self, client: aiomqtt.Client) -> None:
        while True:
            message = await self._outbox.get()
            await client.publish(*message, qos=self._qos)
            self._outbox.task_done()
