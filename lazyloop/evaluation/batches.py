"""Feeding the loop kernel: batches of starts, on all cores."""

import threading

import numpy as np

from lazyloop.evaluation.answers import new_answers
from lazyloop.evaluation.link import FLIGHT, RECORD, Link
from lazyloop.evaluation.loops import Loops, Seats, World, close_loops
from lazyloop.evaluation.results import KEPT
from lazyloop.evaluation.sensing import SensingStepper
from lazyloop_controller.native.program import LANES
from lazyloop_controller.native.threads import threads
from lazyloop_controller.tables.table import Tables
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.basics.progress import Progress
from lazyloop_shared.policies.memory import TICKS
from lazyloop_shared.policies.registry import POLICIES
from lazyloop_shared.protocol import wire
from lazyloop_shared.simulation.scenario import DISTURBANCE_MODES, STAY_SAMPLES, Scenario
from lazyloop_shared.simulation.setup import make_setup, timing

_LARGEST_BATCH = 2048


class PolicyLoops:
    def __init__(self, tables: Tables, policy: str, scenario: Scenario) -> None:
        problem, plant, network = tables.problem, "p" * wire.PLANT_ID_LENGTH, scenario.network
        simulated = scenario.simulated(problem)
        self._tables, self._policy, self._max_payload = tables, POLICIES[policy], scenario.max_payload
        setup = make_setup(problem, self._policy, scenario.knowing(tables.worst_costs()))
        retry, round_trip = timing(problem, scenario)
        repeats = self._policy.version > 1 and (any(link.loss for link in network) or retry < round_trip)
        splits = not problem.dynamics.discrete and bool(
            repeats or round_trip % TICKS or any(link.jitter for link in network)
        )
        self._stepper = SensingStepper(simulated, splits)
        event_topic = wire.event_topic(wire.channel_of(problem.fingerprint, policy), wire.EVENT, plant)
        self._world = World(
            self._stepper.space,
            self._stepper.sensors(),
            setup._replace(shape=self._stepper.space.shape),
            Link(network, problem.period, len(event_topic), len(wire.plant_topic(wire.COMMAND, plant))),
            retry,
            round_trip,
            splits,
            DISTURBANCE_MODES.index(scenario.disturbance),
            np.array(simulated.disturbance_ranges, float),
        )
        # Each report can be doubled, and so can each answer.
        self._flight_room = 4 * FLIGHT * (round_trip // TICKS + repeats * (round_trip // retry) + 4)
        self._local = threading.local()

    def close(self, starts: Floats, cells: Ints, seeds: Ints, progress: Progress) -> tuple[Ints, Floats]:
        """The KEPT entries of the record, and the cost, of the loop from each start."""
        records, costs = np.empty((len(starts), len(KEPT)), np.int64), np.empty(len(starts))
        length = self._world.setup.limits.samples if self._tables.problem.rule.stays else STAY_SAMPLES
        size = max(32, min(_LARGEST_BATCH, _LARGEST_BATCH * STAY_SAMPLES // (4 * length)))

        def batch(first: int) -> None:
            part = slice(first, first + size)
            records[part] = self._batch(starts[part], cells[part], seeds[part], costs[part])[:, KEPT]

        firsts, stage = range(0, len(starts), size), f"evaluating {self._policy.name}"
        progress(stage, 0)
        with threads() as pool:
            for done, _ in enumerate(pool.map(batch, firsts), 1):
                progress(stage, done / len(firsts))
        return records, costs

    def _batch(self, starts: Floats, cells: Ints, seeds: Ints, costs: Floats) -> Ints:
        local, setup = self._local, self._world.setup
        if not hasattr(local, "answers"):
            local.answers, local.arrays = new_answers(self._tables, self._policy, setup, self._max_payload)
            notes, flights = (
                np.empty(LANES * size + 1, np.int64) for size in (setup.note_size * setup.note_count, self._flight_room)
            )
            local.seats = Seats(np.zeros(LANES, np.int64), np.arange(LANES), notes, flights, self._flight_room)
        loops = Loops(len(starts), starts, cells, seeds, np.zeros((len(starts), RECORD), np.int64), costs)
        close_loops(self._stepper.new_lanes(), self._world, self._policy.conduct, local.answers, local.seats, loops)
        return loops.records
