"""The controller on MQTT. It drives paho directly, because an asyncio client answers less than half as fast."""

import logging
import secrets
import threading
import time
from collections.abc import Callable
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from lazyloop_controller.service.inbox import Inbox
from lazyloop_shared.basics.errors import PeerError
from lazyloop_shared.protocol import wire
from lazyloop_shared.protocol.connection import KEEPALIVE, NO_DELAY, backoff
from lazyloop_shared.protocol.transport import ServiceOptions

log = logging.getLogger(__name__)
_NAP = 0.05  # seconds; a request to stop is noticed within it
_PATIENCE = 5.0  # seconds, for each of the broker's acknowledgements
_PROBE_PATIENCE = 2.0
_MAX_UNACKNOWLEDGED = 20_000


class _Stopped(Exception):
    pass


class Service:
    def __init__(self, inbox: Inbox, options: ServiceOptions, stop: threading.Event) -> None:
        self.inbox, self._options, self._stop = inbox, options, stop
        self.connected = False
        self.connections = 0
        self._name = f"ll{secrets.token_hex(8)}"  # equal ids would evict each other
        self._replies: dict[str, Any] = {}

    def serve(self, on_ready: Callable[[], None] = lambda: None) -> None:
        """Answer until told to stop. Raises PeerError if the broker refuses us, or stays away past the timeout."""
        broker, timeout = self._options.broker, self._options.timeout
        delays, alone_since, last_trouble = backoff(), time.monotonic(), ""
        while not self._stop.is_set():
            client = self._new_client()
            try:
                self._connect(client)
                self.connected, self.connections = True, self.connections + 1
                log.info("ready", extra={"fields": {"broker": str(broker), "share": self._options.share}})
                on_ready()
                self._answer(client)
            except _Stopped:
                self._leave(client)
            except OSError as error:
                if self.connected:
                    delays, alone_since, last_trouble = backoff(), time.monotonic(), ""
                elif failure := broker.tls_failure():
                    raise failure from None
                self.connected = False
                if timeout is not None and time.monotonic() - alone_since >= timeout:
                    raise PeerError(f"no broker at {broker} in {timeout:g} s: {error}") from None
                if last_trouble != (last_trouble := str(error)):
                    log.warning("no broker", extra={"fields": {"broker": str(broker), "cause": last_trouble}})
                self._stop.wait(next(delays))
            finally:
                if sock := client.socket():
                    sock.close()

    def _new_client(self) -> Client:
        broker, replies = self._options.broker, self._replies
        replies.clear()
        client = Client(CallbackAPIVersion.VERSION2, self._name)
        client.username_pw_set(broker.username, broker.password)
        if context := broker.tls_context():
            client.tls_set_context(context)
        client.will_set(wire.GOODBYE_TOPIC, qos=self._options.qos)
        # paho's window of 20 makes it scan its whole queue at every acknowledgement.
        client.max_inflight_messages = 0
        client.max_queued_messages = _MAX_UNACKNOWLEDGED
        client.on_connect = lambda _client, _data, _flags, code, _more: replies.update(connect=code)
        client.on_subscribe = lambda _client, _data, _id, codes, _more: replies.update(subscribe=codes)
        return client

    def _connect(self, client: Client) -> None:
        options = self._options
        client.connect(options.broker.host, options.broker.port, KEEPALIVE)
        sock: Any = client.socket()
        if sock:
            sock.setsockopt(*NO_DELAY)
        code = self._reply(client, "connect", _PATIENCE)
        if code.is_failure:
            raise options.broker.refusal(code.value) or ConnectionError(str(code))
        if options.share:
            self._probe_sharing(client)
        client.on_message = self._on_message
        if not self._subscribe(client, self.inbox.controller.subscriptions(options.only or "+")):
            raise PeerError(f"{options.broker} refused a subscription. Check its access rules.")

    def _subscribe(self, client: Client, topics: list[str]) -> bool:
        prefix = f"$share/{self._options.share}/" if self._options.share else ""
        client.subscribe([(prefix + topic, self._options.qos) for topic in topics])
        return not any(code.is_failure for code in self._reply(client, "subscribe", _PATIENCE))

    def _probe_sharing(self, client: Client) -> None:
        """A broker without shared subscriptions accepts one all the same, and then delivers nothing."""
        topic = wire.plant_topic(wire.PROBE, self._name)
        client.on_message = lambda *_: self._replies.update(probe=True)
        try:
            if self._subscribe(client, [topic]):
                client.publish(topic)
                self._reply(client, "probe", _PROBE_PATIENCE)
                return
        except TimeoutError:
            if self.connections:
                raise
        raise PeerError(
            f"{self._options.broker} has no shared subscriptions, or its access rules forbid {topic}. "
            "Use Mosquitto, or run one controller without --share."
        )

    def _reply(self, client: Client, name: str, patience: float) -> Any:
        deadline = time.monotonic() + patience
        while name not in self._replies:
            if time.monotonic() > deadline:
                raise TimeoutError("the broker does not answer")
            try:
                self._turn(client)
            except ConnectionError:
                if name not in self._replies:  # a refusal comes with the end of the connection
                    raise
        return self._replies.pop(name)

    def _turn(self, client: Client) -> None:
        if self._stop.is_set():
            raise _Stopped
        if client.loop(_NAP) != MQTTErrorCode.MQTT_ERR_SUCCESS:
            raise ConnectionError("the connection was closed")

    def _on_message(self, client: Client, userdata: object, message: MQTTMessage) -> None:
        self.inbox.put(message.topic, bytes(message.payload))

    def _answer(self, client: Client) -> None:
        inbox, qos = self.inbox, self._options.qos
        while True:
            received = inbox.received
            self._turn(client)
            # Read all that waits first, so that a plant's newer event replaces its older one.
            while received != (received := inbox.received) and not inbox.full:
                client.loop_read()
            for topic, payload in inbox.answers():
                client.publish(topic, payload, qos)

    def _leave(self, client: Client) -> None:
        if self.connected and not self._options.only:
            client.publish(wire.GOODBYE_TOPIC, qos=self._options.qos)
        self.connected = False
        client.disconnect()
