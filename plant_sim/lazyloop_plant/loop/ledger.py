"""The books of one run: every message, and what became of it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, NamedTuple

from lazyloop_shared.protocol.counting import ACKNOWLEDGEMENT_BYTES, Meter
from lazyloop_shared.protocol.wire import Message

FATES = ("sent", "repeated", "delivered", "dropped")
INCIDENTS = ("resent_events", "stale_commands", "late_commands", "ignored_messages", "reconnects")


class Entry(NamedTuple):
    """One transmission."""

    step: int
    time: float  # of the plant, in seconds
    category: str
    kind: str
    topic: str
    payload_bytes: int
    packet_bytes: int
    copies: int  # that the network model lets arrive


class Ledger:
    def __init__(self, qos: int, now: Callable[[], tuple[int, float]]) -> None:
        self.now = now
        self.meter = Meter(qos)
        self.entries: list[Entry] = []
        self.fates: dict[str, Counter[str]] = {"uplink": Counter(), "downlink": Counter()}
        self.incidents: Counter[str] = Counter()
        self.packets_at_broker = 0  # each is acknowledged at QoS 1

    def enter(self, category: str, kind: str, message: Message, copies: int = 1) -> None:
        size = self.meter.count(category, message)
        self.entries.append(Entry(*self.now(), category, kind, message.topic, len(message.payload), size, copies))
        if category in self.fates:
            self.fates[category].update(sent=1, dropped=copies == 0, repeated=copies == 2)

    def summary(self) -> dict[str, Any]:
        acknowledged = self.packets_at_broker * self.meter.qos
        return {
            "messages": {name: asdict(tally) for name, tally in self.meter.tallies.items()},
            "acknowledgements": {"count": acknowledged, "packet_bytes": acknowledged * ACKNOWLEDGEMENT_BYTES},
            "network": {name: {fate: int(fates[fate]) for fate in FATES} for name, fates in self.fates.items()},
            **{name: self.incidents[name] for name in INCIDENTS},
        }
