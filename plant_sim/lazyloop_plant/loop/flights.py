"""The network model between a plant and its MQTT client: each message's fate, and the commands on their way."""

import heapq
import itertools
from typing import NamedTuple

from lazyloop_plant.loop.ledger import Ledger
from lazyloop_shared.policies.memory import NEVER
from lazyloop_shared.protocol.wire import Command, Message
from lazyloop_shared.simulation.chance import DOWNLINK_STREAM, UPLINK_STREAM
from lazyloop_shared.simulation.network import copies, latency
from lazyloop_shared.simulation.scenario import Scenario


class Flight(NamedTuple):
    command: Command
    round_trip: float | None = None  # of the plant's seconds; measured only in real time
    rounded_away: float = 0.0  # of the plant's seconds, by which it lands earlier than it really came


class Flights:
    """A delayed report is published at once, and its answer is held back instead. The controller has no state, so it
    cannot tell.
    """

    def __init__(self, scenario: Scenario, ledger: Ledger) -> None:
        self._scenario, self._ledger = scenario, ledger
        self._modelled = {"uplink": 0, "downlink": 0}
        self._lost = {"uplink": False, "downlink": False}
        self._flying: list[tuple[int, int, Flight]] = []
        self._order = itertools.count()

    def transmit(self, direction: str, kind: str, message: Message) -> list[float]:
        """Count a report or a command, and return the delay of each copy that the network model delivers."""
        uplink, network = direction == "uplink", self._scenario.network
        link, stream = (network.uplink, UPLINK_STREAM) if uplink else (network.downlink, DOWNLINK_STREAM)
        draw = (link, self._scenario.seed, stream, self._modelled[direction])
        count = copies(*draw, self._lost[direction])
        self._modelled[direction] += 1
        self._lost[direction] = count == 0
        self._ledger.enter(direction, kind, message, count)
        return [latency(*draw, copy) for copy in range(count)]

    def launch(self, due: int, flight: Flight) -> None:
        heapq.heappush(self._flying, (due, next(self._order), flight))

    @property
    def first_due(self) -> int:
        return self._flying[0][0] if self._flying else NEVER

    def land(self) -> Flight:
        self._ledger.fates["downlink"]["delivered"] += 1
        return heapq.heappop(self._flying)[2]
