"""A lazyloop device in Python, on paho-mqtt and msgpack alone. It plays the reactor preset.

Usage: python device.py HOST PORT POLICY [SPEED | lockstep]
"""

import argparse
import itertools
import math
import secrets
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

import msgpack
from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode
from paho.mqtt.reasoncodes import ReasonCode

# ==== REPLACE from here: the problem's constants, and a simulated reactor in place of sensors and actuators. ====
# This problem has no obstacle, periodic axis or max_delay, and its goal is "reach". The protocol's page has the rest.

FINGERPRINT = "b9360cfb44f871b23d3b934a227e531c"  # from `lazyloop build reactor --json`
AXES = [(0.26, 0.45, 64), (293.15, 323.15, 64)]  # low, high, cells
TARGET = [(28, 31), (35, 38)]  # the first and the last index on each axis
INPUTS = list(itertools.product([level / 11 for level in range(12)], range(7)))  # valve, heaters
START_INPUT = 0
PERIOD, RADIUS, MAX_STEPS = 1.0, 1, 2000


class Reactor:
    def __init__(self) -> None:
        self._state = [0.275, 295.0]  # level, temperature

    def read_sensors(self) -> list[float]:
        return self._state

    def write_actuators(self, values: Sequence[float]) -> None:
        self._valve, self._heaters = values

    def let_one_period_pass(self) -> None:
        """A real plant does this by itself."""
        h = PERIOD / 5
        for _ in range(5):
            a = self._rates([0, 0], 0)
            b = self._rates(a, h / 2)
            c = self._rates(b, h / 2)
            d = self._rates(c, h)
            self._state = [x + h / 6 * (a[i] + d[i] + 2 * (b[i] + c[i])) for i, x in enumerate(self._state)]

    def _rates(self, along: Sequence[float], h: float) -> list[float]:
        level, temperature = (x + h * rate for x, rate in zip(self._state, along, strict=True))
        inflow = 7e-6 * (11.1 * self._valve**2 + 13.1 * self._valve + 0.2) if self._valve > 0.2 else 0
        heating = 3000 * 0.84 * self._heaters / (998 * 4180)
        return [
            (inflow - 1.59e-5 * math.sqrt(2 * 9.81 * level)) / 0.07,
            (inflow * (293.15 - temperature) + heating) / (0.07 * level - 1.9e-3),
        ]


# ==== REPLACE up to here. ====

ARRIVED, FAILED, NO_PEER = 0, 1, 3  # exit statuses
PATIENCE = 30.0  # seconds without a controller
MAX_SHORT_CONNECTIONS = 5  # in a row, and without an answer: a broker's way to forbid what we publish
Box = Sequence[tuple[int, int]]


def is_in(box: Box, indices: Sequence[int]) -> bool:
    return all(first <= index <= last for (first, last), index in zip(box, indices, strict=True))


def decode_region(data: bytes, shape: Sequence[int]) -> list[Box]:
    bits = "".join(f"{byte:08b}" for byte in data)

    def take(order: int) -> int:
        nonlocal bits
        length = 2 * bits.index("1") + order + 1
        if length > len(bits):
            raise ValueError("the region is cut off")
        code, bits = bits[:length], bits[length:]
        return int(code, 2) - (1 << order)

    boxes: list[Box] = []
    while "1" in bits:
        box = []
        for axis, cells in enumerate(shape):
            step, extent = take(2), take(0)
            first = (boxes[-1][axis][0] if boxes else 0) + (-(step + 1) // 2 if step % 2 else step // 2)
            if not 0 <= first < cells - extent:
                raise ValueError("the region leaves the grid")
            box.append((first, first + extent))
        boxes.append(box)
    return boxes


class Device:
    def __init__(self, host: str, port: int, policy: str, lockstep: bool) -> None:
        self.policy, self.lockstep = policy, lockstep
        self.id = secrets.token_hex(3)  # unique on the broker: use a serial number
        self.plant, self.held, self.step = Reactor(), START_INPUT, 0
        self.plant.write_actuators(INPUTS[self.held])
        self.region: list[Box] = []
        self.sequence = self.applied = -1  # of the last event reported, and of the last command applied
        self.unanswered = b""  # the latest event, until something answers it
        self.sequence_at_hello = -1  # a later event reaches whoever answers that hello
        self.hellos = self.first_valid_hello = 0
        self.subscribed = self.welcomed = False
        self.event_topic = ""
        self.alone_since, self.retry_at, self.sent_at = time.monotonic(), 0.0, 0.0
        self.short_connections, self.connected_at = 0, 0.0
        self.client = Client(CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        self.client.connect_timeout = 0.5  # sampling waits for each try
        self.client.on_connect = self.on_connect
        self.client.on_subscribe, self.client.on_message = self.on_subscribe, self.on_message
        self.client.connect_async(host, port, keepalive=5)

    def run(self, speed: float) -> NoReturn:
        while not self.welcomed:
            self.serve(0.1)
        anchor: list[int] = []
        anchored_at, next_sample = 0, time.monotonic()
        while True:
            state = self.plant.read_sensors()
            positions = [(x - low) * (cells / (high - low)) for x, (low, high, cells) in zip(state, AXES, strict=True)]
            if not all(0 <= position < cells for position, (_, _, cells) in zip(positions, AXES, strict=True)):
                self.stop(FAILED, "left the domain")
            indices = [math.floor(position) for position in positions]
            if is_in(TARGET, indices):
                self.report(indices)
                self.stop(ARRIVED, "arrived")
            if not anchor or any(2 * abs(p - (a + 0.5)) > RADIUS for p, a in zip(positions, anchor, strict=True)):
                anchor, anchored_at = indices, self.step
                self.unanswered = b""
                if not any(is_in(box, indices) for box in self.region):
                    self.report(indices)
            elif self.step - anchored_at >= MAX_STEPS:
                self.stop(FAILED, "no event in time")
            next_sample += PERIOD / speed
            if self.lockstep:
                self.await_answer()
            else:
                self.serve_until(next_sample)
            self.plant.let_one_period_pass()
            self.step += 1

    def report(self, indices: Sequence[int]) -> None:
        cell = 0
        for index, (_, _, cells) in zip(indices, AXES, strict=True):
            cell = cell * cells + index
        self.sequence += 1
        self.unanswered = msgpack.packb([self.sequence, cell, self.held])
        self.publish(self.event_topic, self.unanswered)

    def publish(self, topic: str, payload: bytes) -> None:
        self.client.publish(topic, payload)
        self.sent_at = time.monotonic()

    def stop(self, status: int, why: str) -> NoReturn:
        if status != ARRIVED:
            self.plant.write_actuators(INPUTS[START_INPUT])  # the safe state; choose your plant's own
        print(f"step {self.step}: {why}")
        self.client.disconnect()
        sys.exit(status)

    def on_connect(self, _client: Client, _data: object, _flags: object, code: ReasonCode, _more: object) -> None:
        if code.is_failure:
            print(code, file=sys.stderr)
            if code != "Server unavailable":
                self.stop(NO_PEER, "the broker refused the connection")
            return
        self.short_connections, self.connected_at = self.short_connections + 1, time.monotonic()
        connection: Any = self.client.socket()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.client.subscribe([(f"ll/{kind}/{self.id}", 0) for kind in "wct"] + [("ll/x", 0)])

    def on_subscribe(self, _client: Client, _data: object, _id: int, codes: list[ReasonCode], _more: object) -> None:
        if any(code.is_failure for code in codes):
            self.stop(NO_PEER, "the broker refused a subscription")
        self.subscribed, self.retry_at = True, 0.0

    def on_message(self, _client: Client, _data: object, message: MQTTMessage) -> None:
        if message.retain:  # what the broker has stored was meant for an earlier time
            return
        if message.topic == "ll/x":
            self.doubt_controller()
            self.retry_at = 0.0
            return
        with suppress(ValueError, TypeError):  # a malformed message is ignored
            match message.topic.split("/")[1], msgpack.unpackb(message.payload):
                case "w", [int(), int(attempt), str(channel), *reason]:
                    if not self.welcomed and self.first_valid_hello <= attempt < self.hellos:
                        self.on_welcome(channel, *reason)
                case "c", [int(sequence), int(index), *region]:
                    if self.applied < sequence <= self.sequence and 0 <= index < len(INPUTS):
                        self.on_command(sequence, index, *region)
                case "t", [int(sequence), True] if 0 <= sequence <= self.sequence:
                    self.stop(FAILED, "halted")
                case "t", [self.sequence] | [self.sequence, False]:
                    self.unanswered, self.short_connections = b"", 0

    def on_welcome(self, channel: str, reason: str = "") -> None:
        if not channel:
            print(f"refused: {reason}", file=sys.stderr)
        elif channel.isalnum():
            self.welcomed, self.event_topic = True, f"ll/{channel}/{'s' if self.lockstep else 'e'}/{self.id}"
            if self.unanswered and self.sequence == self.sequence_at_hello:
                self.publish(self.event_topic, self.unanswered)

    def on_command(self, sequence: int, index: int, region: bytes = b"") -> None:
        self.region, self.applied = decode_region(region, [cells for _, _, cells in AXES]), sequence
        self.short_connections = 0
        if sequence == self.sequence:
            self.unanswered = b""
        if index != self.held:
            self.held = index
            self.plant.write_actuators(INPUTS[index])
            print(f"step {self.step}: input {index}", flush=True)

    def doubt_controller(self) -> None:
        """Only the answer to a hello that is yet to be sent proves that a controller still listens."""
        self.welcomed, self.first_valid_hello = False, self.hellos

    def serve(self, seconds: float) -> None:
        """Handle messages for up to `seconds`, and keep the connection and the handshake alive."""
        seconds = max(0, min(seconds, 0.1))
        if not self.client.socket() or self.client.loop(seconds) != MQTTErrorCode.MQTT_ERR_SUCCESS:
            self.subscribed = False
            self.doubt_controller()
            time.sleep(seconds)
        now = time.monotonic()
        if self.subscribed and now > self.connected_at + 5:
            self.short_connections = 0
        if self.short_connections > MAX_SHORT_CONNECTIONS:
            self.stop(NO_PEER, "the broker keeps closing the connection")
        if self.welcomed:
            self.alone_since = now
        elif now > self.alone_since + PATIENCE:
            self.stop(NO_PEER, "no controller")
        elif now >= self.retry_at:
            self.retry_at = now + 1
            if self.subscribed:
                self.publish(f"ll/h/{self.id}", msgpack.packb([1, self.hellos, FINGERPRINT, self.policy]))
                self.hellos, self.sequence_at_hello = self.hellos + 1, self.sequence
            elif not self.client.socket():
                with suppress(OSError):
                    self.client.reconnect()

    def serve_until(self, deadline: float) -> None:
        self.serve(0)
        while (left := deadline - time.monotonic()) > 0:
            self.serve(left)

    def await_answer(self) -> None:
        give_up_at = time.monotonic() + PATIENCE
        while self.unanswered:
            if self.welcomed and time.monotonic() > self.sent_at + 2:
                self.doubt_controller()
            if time.monotonic() > give_up_at:
                self.stop(NO_PEER, "no answer")
            self.serve(0.1)


def speed_or_lockstep(text: str) -> float:
    if not (speed := math.inf if text == "lockstep" else float(text)) > 0:
        raise ValueError(text)
    return speed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="A lazyloop device that plays the reactor preset.")
    parser.add_argument("host")
    parser.add_argument("port", type=int)
    parser.add_argument("policy", choices=["ordinary", "heuristic", "lazy", "quiet"])
    parser.add_argument("speed", nargs="?", default=1.0, type=speed_or_lockstep, help="a number, or lockstep")
    given = parser.parse_args()
    if not (given.host and 0 < given.port < 65536):
        parser.error("expected a host, and a port from 1 to 65535")
    Device(given.host, given.port, given.policy, given.speed == math.inf).run(given.speed)
