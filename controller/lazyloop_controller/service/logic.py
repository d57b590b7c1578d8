"""The controller without I/O: a message in, at most one out. It keeps nothing about any plant."""

from collections.abc import Sequence
from typing import NamedTuple

from lazyloop_controller.service.attachments import Attachments
from lazyloop_controller.tables.table import Tables
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.policies.lookup import COMMAND, HALT, KEEP, kind_of_answer
from lazyloop_shared.policies.registry import DEFAULT_POLICIES, POLICIES
from lazyloop_shared.protocol import wire
from lazyloop_shared.protocol.wire import BadMessage, Command, Message, Tick


class _Channel(NamedTuple):
    entries: memoryview
    layers: int
    cells: int
    inputs: int
    version: int
    max_payload: int
    attachments: Attachments


class Controller:
    def __init__(
        self, tables: Sequence[Tables], policies: Sequence[str] = DEFAULT_POLICIES, max_payload: int | None = None
    ) -> None:
        self._max_payload = max_payload
        self._policies = policies
        self._names: dict[str, str] = {}  # of the problems, by fingerprint
        self._channels: dict[str, _Channel] = {}
        for served in tables:
            if served.problem.fingerprint not in self._names:
                self._add(served)

    def _add(self, tables: Tables) -> None:
        problem = tables.problem
        self._names[problem.fingerprint] = problem.name
        for policy in self._policies:
            if (name := wire.channel_of(problem.fingerprint, policy)) in self._channels:
                raise InputError(f"{problem.name!r} and another problem share the channel {name}. Change one a little.")
            inputs = tables.table(policy).inputs
            limit = wire.payload_limit(self._max_payload, version := POLICIES[policy].version)
            attachments = Attachments(tables, POLICIES[policy], limit)
            sizes = inputs.shape[1], problem.grid.size, len(problem.input_values)
            self._channels[name] = _Channel(inputs.ravel().data, *sizes, version, limit, attachments)

    def subscriptions(self, plant: str = "+") -> list[str]:
        kinds = wire.EVENT, wire.LOCKSTEP_EVENT
        events = [wire.event_topic(channel, kind, plant) for channel in self._channels for kind in kinds]
        return [*events, wire.plant_topic(wire.HELLO, plant)]

    def answer(self, message: Message) -> Message | None:
        """Raises BadMessage for one that is malformed or foreign."""
        levels = message.topic.split("/")
        plant = levels[-1]
        if message.topic == wire.plant_topic(wire.HELLO, plant):
            welcome = self._greet(wire.decode_hello(message.payload))
            return Message(wire.plant_topic(wire.WELCOME, plant), wire.encode(welcome))
        event = self.read_event(message)
        body = self._decide(self._channels[levels[1]], event)
        if isinstance(body, Command):
            return Message(wire.plant_topic(wire.COMMAND, plant), wire.encode(body))
        if body.halt or levels[2] == wire.LOCKSTEP_EVENT:
            return Message(wire.plant_topic(wire.TICK, plant), wire.encode(body))
        return None

    def read_event(self, message: Message) -> wire.Event:
        match message.topic.split("/"):
            case ["ll", name, wire.EVENT | wire.LOCKSTEP_EVENT, _] if name in self._channels:
                channel = self._channels[name]
                event = wire.decode_event(message.payload, channel.version)
                if event.cell >= channel.cells or event.held >= channel.inputs:
                    raise BadMessage("there is no such cell or input")
                return event
        raise BadMessage("its topic is not one that this controller serves")

    def _decide(self, channel: _Channel, event: wire.Event) -> Command | Tick:
        sequence, cell, held, ahead, payload = event
        entry = channel.entries[cell * channel.layers + held % channel.layers]
        attachment = b""
        if entry >= 0:
            limit = min(channel.max_payload, payload or channel.max_payload)
            room = wire.attachment_room(channel.version, limit, sequence, entry)
            attachment = channel.attachments.of(cell, held, entry, room, ahead)
        kind = kind_of_answer(channel.version, entry, held, len(attachment))
        if kind == COMMAND:
            return Command(sequence, held if entry == KEEP else entry, attachment)
        return Tick(sequence, halt=kind == HALT)

    def _greet(self, hello: wire.Hello) -> wire.Welcome:
        policy = POLICIES.get(hello.policy)
        if hello.version != (version := policy.version if policy else 1):
            reason = f"it speaks protocol version {version} for the policy {hello.policy[:20]}, not {hello.version}"
        elif hello.fingerprint not in self._names:
            served = ", ".join(f"{name} ({fingerprint[:8]})" for fingerprint, name in self._names.items())
            reason = f"the plant has another problem ({hello.fingerprint[:8]}) than those it serves: {served}"
        elif hello.policy not in self._policies:
            reason = f"it does not serve the policy {hello.policy[:20]}, only {', '.join(self._policies)}"
            reason += f". Start it with --policy {hello.policy} or --policy all" * bool(policy)
        else:
            return wire.Welcome(version, hello.attempt, wire.channel_of(hello.fingerprint, hello.policy))
        return wire.Welcome(version, hello.attempt, "", reason.encode()[:300].decode(errors="ignore"))
