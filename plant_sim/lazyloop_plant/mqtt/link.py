"""One plant's MQTT connection, which comes back by itself."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from lazyloop_shared.basics.errors import PeerError
from lazyloop_shared.protocol.connection import KEEPALIVE, NO_DELAY, Broker, in_batches
from lazyloop_shared.protocol.retrying import Retries
from lazyloop_shared.protocol.wire import Message

_PATIENCE = 3.0  # seconds, for each of the broker's acknowledgements
_MAX_IN_FLIGHT = 100  # messages at QoS 1 that await their acknowledgement; AWS IoT allows no more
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
        on_retained: Callable[[Message], None],
    ) -> None:
        self._broker, self._topics, self._qos = broker, topics, qos
        self._on_message, self._on_change, self._on_retained = on_message, on_change, on_retained
        self._outbox: asyncio.Queue[Message] = asyncio.Queue()
        self.connected = False
        self.retries = Retries()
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
        while not self.failure:
            try:
                await self._serve()
            except* (aiomqtt.MqttError, OSError, PeerError) as errors:
                cause = errors.exceptions[0]
            if isinstance(cause, PeerError):
                self.failure = cause
            elif self.retries.is_accepted:
                self.connected, self.trouble = False, "the connection was lost"
            elif isinstance(cause, MqttConnectError):
                self.trouble = str(cause)
                self.failure = self._broker.refusal(getattr(cause.rc, "value", 0))
            else:
                self.trouble = str(cause)
                self.failure = await asyncio.to_thread(self._broker.tls_failure)
            delay = self.retries.failed()
            self._on_change()
            await asyncio.sleep(delay)

    async def _serve(self) -> None:
        broker = self._broker
        client = aiomqtt.Client(
            broker.host,
            broker.port,
            identifier=broker.new_client_id(),
            username=broker.username,
            password=broker.password,
            tls_context=broker.tls_context(),
            keepalive=KEEPALIVE,
            timeout=_PATIENCE,
            max_inflight_messages=_MAX_IN_FLIGHT,
            socket_options=[NO_DELAY],
            logger=_quiet_log,
        )
        async with client, asyncio.TaskGroup() as tasks:
            self.retries.accepted()
            tasks.create_task(self._send(client, tasks))
            async for message in client.messages:
                # What the broker has stored was meant for an earlier time.
                handle = self._on_retained if message.retain else self._on_message
                handle(Message(message.topic.value, message.payload))

    async def _send(self, client: aiomqtt.Client, tasks: asyncio.TaskGroup) -> None:
        for topics in in_batches(self._topics):
            codes: Sequence[Any] = await client.subscribe([(topic, self._qos) for topic in topics])
            self._broker.check_granted(topics, [code.value for code in codes], self._qos)
        self._outbox = outbox = asyncio.Queue[Message]()  # what waited for the old connection is out of date
        self.connected = True
        self._on_change()

        async def publish(message: Message) -> None:
            await client.publish(*message, qos=self._qos)
            outbox.task_done()

        while True:
            # Tasks start in the order of their making, so messages keep theirs, and none waits for a round trip.
            tasks.create_task(publish(await outbox.get()))
