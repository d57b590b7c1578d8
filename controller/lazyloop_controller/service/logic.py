"""The controller without I/O: a message in, at most one out. It keeps nothing about any plant."""

from collections.abc import Sequence
from typing import NamedTuple

from lazyloop_controller.service.regions import Regions
from lazyloop_controller.tables.table import KEEP, NO_INPUT, Tables
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.policies.registry import POLICIES
from lazyloop_shared.protocol import wire
from lazyloop_shared.protocol.wire import BadMessage, Command, Message, Tick


class _Channel(NamedTuple):
    entries: memoryview
    layers: int
    cells: int
    inputs: int
    regions: Regions | None


class Controller:
    def __init__(
        self, tables: Sequence[Tables], policies: Sequence[str] = POLICIES, max_payload: int | None = None
    ) -> None:
        self._max_payload = wire.payload_limit(max_payload)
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
            regions = Regions(tables) if policy == "quiet" else None
            sizes = inputs.shape[1], problem.grid.size, len(problem.input_values)
            self._channels[name] = _Channel(inputs.ravel().data, *sizes, regions)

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
                channel, event = self._channels[name], wire.decode_event(message.payload)
                if event.cell >= channel.cells or event.held >= channel.inputs:
                    raise BadMessage("there is no such cell or input")
                return event
        raise BadMessage("its topic is not one that this controller serves")

    def _decide(self, channel: _Channel, event: wire.Event) -> Command | Tick:
        sequence, cell, held = event
        entry = channel.entries[cell * channel.layers + held % channel.layers]
        if entry in (NO_INPUT, KEEP):
            return Tick(sequence, halt=entry == NO_INPUT)
        region = b""
        if channel.regions:
            region = channel.regions.encoded(cell, entry, wire.region_room(self._max_payload, sequence, entry))
        return Command(sequence, entry, region) if region or entry != held else Tick(sequence)

    def _greet(self, hello: wire.Hello) -> wire.Welcome:
        if hello.version != wire.PROTOCOL_VERSION:
            reason = f"it speaks protocol version {wire.PROTOCOL_VERSION}, not {hello.version}"
        elif hello.fingerprint not in self._names:
            served = ", ".join(f"{name} ({fingerprint[:8]})" for fingerprint, name in self._names.items())
            reason = f"the plant has another problem ({hello.fingerprint[:8]}) than those it serves: {served}"
        elif hello.policy not in self._policies:
            reason = f"it does not serve the policy {hello.policy[:20]}, only {', '.join(self._policies)}"
        else:
            channel = wire.channel_of(hello.fingerprint, hello.policy)
            return wire.Welcome(wire.PROTOCOL_VERSION, hello.attempt, channel)
        return wire.Welcome(wire.PROTOCOL_VERSION, hello.attempt, "", reason.encode()[:300].decode(errors="ignore"))
