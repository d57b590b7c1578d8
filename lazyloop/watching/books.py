"""What a watch keeps of one plant, and of the load over time. Neither grows with the number of messages."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from lazyloop.records.watch import ACTIVE, ENDED, SILENT, WAITING
from lazyloop_shared.protocol.counting import Meter

_RATE_MEMORY = 10.0  # seconds, in which a message's share of the present rate falls to 1/e
_MOST_BINS, _FIRST_WIDTH = 240, 0.5


def messages_of(meter: Meter) -> dict[str, dict[str, int]]:
    """In the form of a run's."""
    return {name: asdict(tally) for name, tally in meter.tallies.items()}


@dataclass(slots=True)
class Rate:
    """Events and commands of late, and their packet bytes, per second."""

    since: float
    _at: float = 0.0
    _count: float = 0.0
    _bytes: float = 0.0

    def add(self, size: int, now: float) -> None:
        kept = math.exp((self._at - now) / _RATE_MEMORY)
        self._at, self._count, self._bytes = now, self._count * kept + 1, self._bytes * kept + size

    def summary(self, now: float) -> dict[str, float]:
        window = _RATE_MEMORY * -math.expm1(-max(now - self.since, 1.0) / _RATE_MEMORY)
        weight = math.exp((self._at - now) / _RATE_MEMORY) / window
        return {"messages_per_second": self._count * weight, "packet_bytes_per_second": self._bytes * weight}


@dataclass(slots=True)
class Followed:
    """One plant. Times are seconds since the watch began."""

    name: str
    rate: Rate
    last_heard: float
    policy: str | None = None
    state: str = WAITING
    sequence: int | None = None  # of its latest event
    missing_events: int = 0
    is_elsewhere: bool = False  # its id has gone on to another problem
    meter: Meter = field(default_factory=Meter)

    def status(self, now: float, silent_after: float) -> str:
        is_quiet = self.state in (WAITING, ACTIVE) and now - self.last_heard > silent_after
        return SILENT if is_quiet else self.state

    def summary(self, now: float, silent_after: float) -> dict[str, Any]:
        return {
            "id": self.name,
            "policy": self.policy,
            "status": self.status(now, silent_after),
            "first_heard": self.rate.since,
            "last_heard": self.last_heard,
            "missing_events": self.missing_events,
            "messages": messages_of(self.meter),
            "recent": self.rate.summary(now),
        }

    @property
    def has_ended(self) -> bool:
        return self.state in ENDED or self.is_elsewhere


class Load:
    """Events, commands and their bytes per bin of time. When the bins run out, they become twice as wide."""

    def __init__(self) -> None:
        self._width = _FIRST_WIDTH
        self._bins = {name: [0] * _MOST_BINS for name in ("uplink", "downlink", "packet_bytes")}

    def add(self, category: str, size: int, now: float) -> None:
        at = self._bin_of(now)
        self._bins[category][at] += 1
        self._bins["packet_bytes"][at] += size

    def _bin_of(self, now: float) -> int:
        while now >= self._width * _MOST_BINS:
            self._width *= 2
            for bins in self._bins.values():
                bins[:] = [a + b for a, b in zip(bins[::2], bins[1::2], strict=True)] + [0] * (_MOST_BINS // 2)
        return int(now / self._width)

    def summary(self, now: float) -> dict[str, Any]:
        """In the form of a fleet's."""
        end = self._bin_of(now) + 1
        return {"bin_seconds": self._width} | {name: bins[:end] for name, bins in self._bins.items()}
