"""Feeding the loop kernel: batches of starts, on all cores."""

import threading

import numpy as np

from lazyloop.evaluation.loops import COMMAND, RECORD, SEED, Loops, RegionStore, Setup, close_loops
from lazyloop_controller.native.threads import threads
from lazyloop_controller.service.regions import largest_region, new_maker
from lazyloop_controller.stepping.lanes import Stepper
from lazyloop_controller.tables.table import Tables
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.basics.progress import Progress
from lazyloop_shared.protocol import wire
from lazyloop_shared.simulation.network import samples_late
from lazyloop_shared.simulation.scenario import DISTURBANCE_MODES, STAY_SAMPLES, Scenario

_LARGEST_BATCH = 2048
_STORE_ENTRIES = 1 << 23


class PolicyLoops:
    def __init__(self, tables: Tables, policy: str, scenario: Scenario) -> None:
        problem, inputs, plant = tables.problem, tables.table(policy).inputs, "p" * wire.PLANT_ID_LENGTH
        simulated = scenario.simulated(problem)
        self._tables, self._policy, self._network = tables, policy, scenario.network
        self._stepper = Stepper(simulated)
        self._setup = Setup(
            inputs,
            inputs.shape[1],
            policy == "quiet",
            wire.payload_limit(scenario.max_payload),
            problem.start_input,
            problem.period,
            scenario.sample_limit(problem),
            scenario.event_limit(problem),
            DISTURBANCE_MODES.index(scenario.disturbance),
            np.array(simulated.disturbance_ranges, float),
            len(wire.event_topic(wire.channel_of(problem.fingerprint, policy), wire.EVENT, plant)),
            len(wire.plant_topic(wire.COMMAND, plant)),
        )
        # Each sample's event can be doubled, and so can each answer.
        slowest = sum(link.delay + link.jitter for link in scenario.network)
        self._room = 4 * (samples_late(slowest, problem.period) + 2)
        self._local = threading.local()

    def close(self, starts: Floats, cells: Ints, seeds: Ints, progress: Progress) -> tuple[Ints, Floats]:
        """The record and the cost of the loop from each start."""
        records, costs = np.zeros((len(starts), RECORD), np.int64), np.empty(len(starts))
        length = self._setup.sample_limit if self._tables.problem.rule.stays else STAY_SAMPLES
        size = max(32, min(_LARGEST_BATCH, _LARGEST_BATCH * STAY_SAMPLES // (4 * length), 2**21 // self._room))

        def batch(first: int) -> None:
            part = slice(first, first + size)
            self._batch(starts[part], cells[part], seeds[part], records[part], costs[part])

        firsts = range(0, len(starts), size)
        progress(f"evaluating {self._policy}", 0)
        with threads() as pool:
            for done, _ in enumerate(pool.map(batch, firsts), 1):
                progress(f"evaluating {self._policy}", done / len(firsts))
        return records, costs

    def _batch(self, starts: Floats, cells: Ints, seeds: Ints, records: Ints, costs: Floats) -> None:
        local, stepper = self._local, self._stepper
        if not hasattr(local, "store"):
            local.maker, local.store = new_maker(self._tables), self._new_store(_STORE_ENTRIES)
        in_flight = np.empty(len(starts) * self._room * COMMAND, np.int64)
        lanes = stepper.new_lanes()
        loops = Loops(len(starts), starts, cells, records, costs, self._room, in_flight, np.zeros(len(starts), int))
        while True:
            records[:], records[:, SEED] = 0, seeds
            was_empty = local.store.entries[0] == 0
            rule = self._tables.problem.rule
            if not close_loops(lanes, stepper.space, rule, self._setup, self._network, local.maker, local.store, loops):
                return
            local.store = self._new_store(local.store.full_at * (2 if was_empty else 1))

    def _new_store(self, size: int) -> RegionStore:
        entries = np.zeros(size + largest_region(len(self._tables.problem.states)) + 2, np.int32)
        return RegionStore(np.zeros(len(self._tables.moves.first), np.int32), entries, size)
