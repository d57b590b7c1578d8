"""One closed loop as the plant lives it, without I/O and without a clock."""

import math
from array import array
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lazyloop_plant.loop.ledger import Entry, Ledger
from lazyloop_plant.loop.plant import Plant
from lazyloop_plant.loop.protocol import PlantEnd
from lazyloop_shared.basics.arrays import Floats
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.protocol.counting import packet_size
from lazyloop_shared.protocol.wire import Command, Message, Tick, command_size, event_size
from lazyloop_shared.simulation import scenario as outcomes
from lazyloop_shared.simulation.chance import DOWNLINK_STREAM, UPLINK_STREAM
from lazyloop_shared.simulation.network import copies, latency
from lazyloop_shared.simulation.scenario import OUTCOMES, RUNNING, Scenario
from lazyloop_shared.system.events import EVENT, TIMED_OUT, UNSAFE
from lazyloop_shared.system.grid import OUTSIDE


class RunResult(NamedTuple):
    summary: dict[str, Any]
    trajectory: Floats  # a row per sample: the states, the inputs that act from then on, the cost, the event flag
    messages: list[Entry]


class Run:
    def __init__(
        self,
        problem: Problem,
        policy: str,
        scenario: Scenario,
        start: Sequence[float] | None = None,
        plant_id: str = "p000",
        lockstep: bool = True,
        qos: int = 0,
    ) -> None:
        self.problem, self.scenario = problem, scenario
        simulated = scenario.simulated(problem)
        self.plant = Plant(simulated, start, seed=scenario.seed, disturbance=scenario.disturbance)
        self.ledger = Ledger(qos, lambda: (self.plant.steps, self.plant.time))
        self.end = PlantEnd(problem, policy, plant_id, lockstep, self.ledger)
        self.outcome, self.detail = RUNNING, ""
        self.unanswered: Message | None = None  # the latest event, if it was reported and no command came
        self.round_trips: list[float] = []  # seconds, in real time
        self._start = self.plant.state
        self._sample_limit, self._event_limit = scenario.sample_limit(problem), scenario.event_limit(problem)
        self._events = 0
        self._event_steps = array("q")  # by sequence number
        self._changes: list[dict[str, Any]] = []
        self._event_cells = array("q")
        self._rows = array("d")
        self._settled_step = 0
        self._periodic_bytes = 0
        self._modelled = {"uplink": 0, "downlink": 0}
        self._lost = {"uplink": False, "downlink": False}

    @property
    def running(self) -> bool:
        return self.outcome == RUNNING

    def finish(self, outcome: int, detail: str = "") -> None:
        if self.running:
            self.outcome, self.detail = outcome, detail

    def observe(self) -> Message | None:
        """Judge the present sample, and return the event to report, if any."""
        plant, stays = self.plant, self.problem.rule.stays
        arrived = plant.in_target and not stays
        if not plant.in_target:
            self._settled_step = plant.steps + 1
        self._events += plant.verdict == EVENT
        if arrived:
            self.finish(outcomes.REACHED)
        elif plant.verdict == UNSAFE:
            where = "left the domain" if plant.cell == OUTSIDE else "entered a blocked cell"
            self.finish(outcomes.LEFT_STABILIZABLE_SET, f"the state {where}")
        elif plant.verdict == TIMED_OUT:
            self.finish(outcomes.NO_EVENT_IN_TIME, f"no event in {self.problem.rule.max_steps} samples")
        elif plant.steps >= self._sample_limit:
            self.finish(outcomes.STAYED if plant.in_target else outcomes.TIME_LIMIT)
        elif self._events > self._event_limit:
            self.finish(outcomes.EVENT_LIMIT, f"no arrival in {self._event_limit:,} events")
        if plant.verdict != EVENT or not (self.running or arrived):
            return None
        self.unanswered = None
        if arrived or not self.end.in_region(plant.anchor):
            self._event_steps.append(plant.steps)
            self._event_cells.append(plant.cell)
            self.unanswered = self.end.event(plant.cell, plant.held)
        return self.unanswered

    def transmit(self, direction: str, message: Message) -> list[float]:
        """Count an event or a command, and return the delay of each copy that the network model delivers."""
        uplink = direction == "uplink"
        link = self.scenario.network.uplink if uplink else self.scenario.network.downlink
        draw = (link, self.scenario.seed, UPLINK_STREAM if uplink else DOWNLINK_STREAM, self._modelled[direction])
        count = copies(*draw, self._lost[direction])
        self._modelled[direction] += 1
        self._lost[direction] = count == 0
        self.ledger.enter(direction, "event" if uplink else "command", message, count)
        return [latency(*draw, copy) for copy in range(count)]

    def deliver(self, command: Command) -> None:
        self.ledger.fates["downlink"]["delivered"] += 1
        if not self.running:
            return
        if not self.end.accept(command):
            self.ledger.incidents["stale_commands"] += 1
            return
        plant = self.plant
        if command.sequence == self.end.sequence:
            self.unanswered = None
        self.ledger.incidents["late_commands"] += plant.steps > self._event_steps[command.sequence]
        if command.input != plant.held:
            plant.held = command.input
            cell = self._event_cells[command.sequence]
            self._changes.append({"step": plant.steps, "cell": cell, "input": list(plant.input)})

    def heed(self, tick: Tick) -> None:
        if tick.halt:
            outcome = outcomes.LEFT_STABILIZABLE_SET if tick.sequence else outcomes.START_NOT_STABILIZABLE
            self.finish(outcome, f"the table has no input for cell {self._event_cells[tick.sequence]}")

    def give_up(self, reason: str) -> None:
        """No controller answers, and silence must not be taken for "keep" for ever."""
        if self.running:
            self.plant.held = self.problem.start_input
            self.finish(outcomes.NO_PEER, f"{reason}. The plant holds its start input")

    def lost(self) -> RunResult:
        """Stands in for the result of a plant process that died."""
        self.finish(outcomes.NO_PEER, "the plant process ended without a result")
        return self.result()

    def advance(self) -> None:
        plant, end, qos = self.plant, self.end, self.ledger.meter.qos
        self._rows.extend(self._row())
        self._periodic_bytes += packet_size(len(end.event_topic), event_size(plant.steps, plant.cell, plant.held), qos)
        self._periodic_bytes += packet_size(len(end.command_topic), command_size(plant.steps, plant.held, 0), qos)
        plant.step()

    def _row(self) -> tuple[float, ...]:
        return (*self.plant.state, *self.plant.input, self.plant.cost, self.plant.verdict == EVENT)

    def result(self) -> RunResult:
        plant, tallies = self.plant, self.ledger.meter.tallies
        messages = tallies["uplink"].count + tallies["downlink"].count
        summary = {
            "policy": self.end.policy,
            "outcome": OUTCOMES[self.outcome],
            "detail": self.detail,
            "start": list(self._start),
            "steps": plant.steps,
            "time": plant.time,
            "cost": plant.cost if math.isfinite(plant.cost) else None,
            "control_changes": len(self._changes),
            "commands": self._changes,
            "events": self._events,
            "messages_per_second": messages / plant.time if plant.steps else None,
            "settled_time": self._settled_step * self.problem.period if plant.in_target else None,
            **self.ledger.summary(),
            "periodic": {"computed": True, "count": 2 * plant.steps, "packet_bytes": self._periodic_bytes},
            "round_trips_ms": [round(1e3 * seconds, 3) for seconds in self.round_trips],
            "round_trip_ms": round_trip_summary(self.round_trips),
        }
        trajectory = np.append(self._rows, self._row()).reshape(plant.steps + 1, -1)
        return RunResult(summary, trajectory, self.ledger.entries)


def round_trip_summary(seconds: Sequence[float]) -> dict[str, float] | None:
    if not seconds:
        return None
    median, p99, worst = (1e3 * np.percentile(seconds, [50, 99, 100])).tolist()
    return {"median": median, "p99": p99, "max": worst}
