"""Topics and messages. docs/protocol.md describes them for the writers of devices."""

import re
import secrets
import string
from typing import Any, NamedTuple

import msgpack

from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.protocol.region import MAX_REGION_BYTES

PROTOCOL_VERSION = 1
MAX_PAYLOAD = 512
PLANT_ID_LENGTH = 4  # of the ids that we make up; `evaluate` counts bytes with it
GOODBYE_TOPIC = "ll/x"
HELLO, WELCOME, COMMAND, TICK, PROBE = "h", "w", "c", "t", "p"
EVENT, LOCKSTEP_EVENT = "e", "s"

_PLANT_ID = re.compile(r"[A-Za-z0-9_.-]{1,64}")
_CHANNEL = re.compile(r"[a-z0-9]{1,16}")


class BadMessage(Exception):
    """Malformed, oversized or foreign. It is counted, logged and ignored."""


class Message(NamedTuple):
    topic: str
    payload: bytes


class Hello(NamedTuple):
    version: int
    attempt: int
    fingerprint: str
    policy: str


class Welcome(NamedTuple):
    version: int
    attempt: int
    channel: str  # empty if the plant is refused
    reason: str = ""


class Event(NamedTuple):
    sequence: int
    cell: int
    held: int


class Command(NamedTuple):
    sequence: int
    input: int
    region: bytes = b""


class Tick(NamedTuple):
    sequence: int
    halt: bool = False  # the table has no input for the event's cell


def plant_topic(kind: str, plant: str) -> str:
    return f"ll/{kind}/{plant}"


def event_topic(channel: str, kind: str, plant: str) -> str:
    return f"ll/{channel}/{kind}/{plant}"


def channel_of(fingerprint: str, policy: str) -> str:
    """Names a table in a topic, so that a controller needs to remember nothing about a plant."""
    return fingerprint[:5] + policy[0]


def new_plant_id() -> str:
    return "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(PLANT_ID_LENGTH))


def checked_name(name: str, what: str) -> str:
    """A name that is safe as one level of a topic."""
    if not _PLANT_ID.fullmatch(name):
        raise InputError(f"{what}: use 1 to 64 letters, digits, `_`, `.` or `-`, not {name[:80]!r}.")
    return name


def payload_limit(max_payload: int | None) -> int:
    if max_payload is not None and max_payload < 0:
        raise InputError(f"max-payload: expected a number of bytes, not {max_payload}.")
    return MAX_PAYLOAD if max_payload is None else min(max_payload, MAX_PAYLOAD)


def encode(body: Hello | Welcome | Event | Command | Tick) -> bytes:
    """An array of the fields, without the last one if that has its default."""
    payload: bytes = msgpack.packb(body[:-1] if body._field_defaults and not body[-1] else body)
    return payload


def _fields(payload: bytes, types: tuple[type, ...], required: int) -> Any:
    if len(payload) > MAX_PAYLOAD:
        raise BadMessage(f"it has {len(payload)} bytes, but the limit is {MAX_PAYLOAD}")
    try:
        fields = msgpack.unpackb(payload)
    except (ValueError, TypeError, msgpack.UnpackException):
        raise BadMessage("it is not msgpack") from None
    if type(fields) is not list or not required <= len(fields) <= len(types):
        raise BadMessage(f"it is not an array of {required} to {len(types)} fields")
    for value, expected in zip(fields, types, strict=False):
        if type(value) is not expected or (type(value) is int and not 0 <= value < 2**32):
            raise BadMessage("a field has the wrong type or range")
    return fields


def decode_hello(payload: bytes) -> Hello:
    return Hello(*_fields(payload, (int, int, str, str), 4))


def decode_welcome(payload: bytes) -> Welcome:
    welcome = Welcome(*_fields(payload, (int, int, str, str), 3))
    if welcome.channel and not _CHANNEL.fullmatch(welcome.channel):
        raise BadMessage("its channel cannot stand in a topic")
    return welcome


def decode_event(payload: bytes) -> Event:
    return Event(*_fields(payload, (int, int, int), 3))


def decode_command(payload: bytes) -> Command:
    command = Command(*_fields(payload, (int, int, bytes), 2))
    if len(command.region) > MAX_REGION_BYTES:
        raise BadMessage(f"its region is longer than {MAX_REGION_BYTES} bytes")
    return command


def decode_tick(payload: bytes) -> Tick:
    return Tick(*_fields(payload, (int, bool), 1))


# The sizes of payloads that are never made: in `evaluate`, and for the periodic loop.


def _integer_size(number: int) -> int:
    return 1 if number < 128 else 2 if number < 256 else 3 if number < 65536 else 5


def event_size(sequence: int, cell: int, held: int) -> int:
    return 1 + _integer_size(sequence) + _integer_size(cell) + _integer_size(held)


def command_size(sequence: int, input_index: int, region_bytes: int) -> int:
    return 1 + _integer_size(sequence) + _integer_size(input_index) + (2 + region_bytes if region_bytes else 0)


def region_room(max_payload: int, sequence: int, input_index: int) -> int:
    """The bytes that a command can spend on its region."""
    return max(0, min(MAX_REGION_BYTES, max_payload - command_size(sequence, input_index, 0) - 2))
