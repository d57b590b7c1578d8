"""The lockstep loop as a kernel, for many starts side by side. It gives what `simulate` gives, start by start."""

from typing import NamedTuple

from lazyloop_controller.native.kernel import kernel, run_program
from lazyloop_controller.native.program import LANES
from lazyloop_controller.service.regions import RegionMaker, write_region
from lazyloop_controller.stepping.lanes import STATE_ROW, Lanes, Space, copy_lane, hold_input, kind_of
from lazyloop_controller.tables.table import KEEP, NO_INPUT
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.protocol.counting import packet_size
from lazyloop_shared.protocol.wire import command_size, event_size, region_room
from lazyloop_shared.simulation.chance import DOWNLINK_STREAM, UPLINK_STREAM
from lazyloop_shared.simulation.network import Impairment, Network, copies, latency, samples_late
from lazyloop_shared.simulation.scenario import (
    EVENT_LIMIT,
    LEFT_STABILIZABLE_SET,
    NO_EVENT_IN_TIME,
    REACHED,
    RUNNING,
    START_NOT_STABILIZABLE,
    STAYED,
    TIME_LIMIT,
    disturbance_share,
)
from lazyloop_shared.system.events import EVENT, TIMED_OUT, UNSAFE, EventRule, judge
from lazyloop_shared.system.grid import TARGET, unwound

# The entries of a loop's record. UPLINK and DOWNLINK each begin a group of SENT and the entries after it.
OUTCOME, STEPS, CHANGES, PAYLOAD_BYTES, PACKET_BYTES, STALE, SEED, UPLINK, DOWNLINK = 0, 1, 2, 3, 4, 5, 6, 7, 12
SENT, REPEATED, DELIVERED, DROPPED, _LAST_WAS_LOST = range(5)
_EVENTS, _HELD, _ANCHORED_AT, _NEXT_VALID, _REGION, _BOXES, _IN_FLIGHT, RECORD = range(17, 25)
# The entries of a command in flight.
_DUE, _SEQUENCE, _INPUT, _ITS_REGION, _ITS_BOXES, COMMAND = range(6)


class Setup(NamedTuple):
    table: Ints
    layers: int
    quiet: bool
    max_payload: int
    start_input: int
    period: float
    sample_limit: int
    event_limit: int
    disturbance_mode: int
    disturbance_ranges: Floats
    event_topic_bytes: int
    command_topic_bytes: int


class RegionStore(NamedTuple):
    """Each region is made once: its number of boxes, then the boxes."""

    place: Ints  # for each pair (cell, input); 0 until its region is made
    entries: Ints  # the first is the number in use
    full_at: int


class Loops(NamedTuple):
    size: int
    starts: Floats
    start_cells: Ints
    records: Ints
    costs: Floats
    room: int  # for commands in flight, per loop
    in_flight: Ints
    numbers: Ints  # the loop in each lane


@kernel
def close_loops(
    lanes: Lanes,
    space: Space,
    rule: EventRule,
    setup: Setup,
    network: Network,
    maker: RegionMaker,
    store: RegionStore,
    loops: Loops,
) -> int:
    """Returns 0, or 1 if the store of regions has run full."""
    started = active = 0
    while True:
        while active < LANES and started < loops.size:
            _begin(lanes, setup, loops, started, active)
            started, active = started + 1, active + 1
        if active == 0:
            return 0
        for lane in range(active - 1, -1, -1):
            number = loops.numbers[lane]
            at = number * RECORD
            cell = int(lanes.rows[lanes.own_row * LANES + lane])
            if _observe(lanes, space, rule, setup, loops.records, at, lane, cell):
                _anchor(lanes, space, lane, cell)
                if loops.records[at + OUTCOME] == REACHED or not _in_region(lanes, store, loops.records, at, lane):
                    if store.entries[0] > store.full_at:
                        return 1
                    _report(setup, network, maker, store, loops, number, cell)
            if loops.records[at + _IN_FLIGHT]:
                _deliver(lanes, loops, number, lane)
            if loops.records[at + OUTCOME] == RUNNING:
                _disturb(lanes, setup, loops.records, at, lane)
                loops.records[at + STEPS] += 1
            else:
                loops.costs[number] = lanes.rows[lane]
                active -= 1
                copy_lane(lanes.rows, lanes.row_count, active, lane)
                loops.numbers[lane] = loops.numbers[active]
        run_program(lanes.program, lanes.rows, active)


def _begin(lanes: Lanes, setup: Setup, loops: Loops, number: int, lane: int) -> None:
    loops.numbers[lane] = number
    loops.records[number * RECORD + OUTCOME] = RUNNING
    loops.records[number * RECORD + _HELD] = setup.start_input
    lanes.rows[lane] = 0.0
    lanes.rows[lanes.own_row * LANES + lane] = loops.start_cells[number]
    for axis in range(lanes.states):
        lanes.rows[(STATE_ROW + axis) * LANES + lane] = loops.starts[number * lanes.states + axis]
    hold_input(lanes, lane, setup.start_input)


def _observe(
    lanes: Lanes, space: Space, rule: EventRule, setup: Setup, records: Ints, at: int, lane: int, cell: int
) -> bool:
    """Judge the present sample, and return whether it has an event for the protocol."""
    kind, steps = kind_of(space, cell), records[at + STEPS]
    distance = lanes.rows[(lanes.own_row + 1) * LANES + lane]
    verdict = judge(rule, kind, distance, steps - records[at + _ANCHORED_AT]) if steps else EVENT
    if verdict == EVENT:
        records[at + _EVENTS] += 1
        records[at + _ANCHORED_AT] = steps
    if kind == TARGET and not rule.stays:
        records[at + OUTCOME] = REACHED
        return True
    if verdict == UNSAFE or verdict == TIMED_OUT:  # noqa: SIM109
        records[at + OUTCOME] = LEFT_STABILIZABLE_SET if verdict == UNSAFE else NO_EVENT_IN_TIME
    elif steps >= setup.sample_limit:
        records[at + OUTCOME] = STAYED if kind == TARGET else TIME_LIMIT
    elif records[at + _EVENTS] > setup.event_limit:
        records[at + OUTCOME] = EVENT_LIMIT
    else:
        return verdict == EVENT
    return False


def _anchor(lanes: Lanes, space: Space, lane: int, cell: int) -> None:
    for axis in range(lanes.states - 1, -1, -1):
        cells = space.shape[axis]
        index, cell = cell % cells, cell // cells
        lanes.rows[(lanes.anchor_row + axis) * LANES + lane] = index
        if space.periodic[axis]:
            place = (STATE_ROW + axis) * LANES + lane
            lanes.rows[place] = unwound(lanes.rows[place], space.low[axis], space.width[axis], index, cells)


def _in_region(lanes: Lanes, store: RegionStore, records: Ints, at: int, lane: int) -> bool:
    for box in range(records[at + _BOXES]):
        first = records[at + _REGION] + 2 + box * (1 + 2 * lanes.states)
        inside = True
        for axis in range(lanes.states):
            index = lanes.rows[(lanes.anchor_row + axis) * LANES + lane]
            inside &= store.entries[first + 2 * axis] <= index <= store.entries[first + 2 * axis + 1]
        if inside:
            return True
    return False


def _report(
    setup: Setup, network: Network, maker: RegionMaker, store: RegionStore, loops: Loops, number: int, cell: int
) -> None:
    records, at = loops.records, number * RECORD
    sequence, held, seed = records[at + UPLINK + SENT], records[at + _HELD], records[at + SEED]
    size = event_size(sequence, cell, held)
    arrivals = _transmit(network.uplink, UPLINK_STREAM, records, at, UPLINK, setup.event_topic_bytes, size)
    records[at + UPLINK + DELIVERED] += arrivals
    entry = setup.table[cell * setup.layers + (held if setup.layers > 1 else 0)]
    if arrivals == 0 or entry == KEEP:
        return
    if entry == NO_INPUT:
        records[at + OUTCOME] = LEFT_STABILIZABLE_SET if sequence else START_NOT_STABILIZABLE
        return
    region = boxes = region_bytes = 0
    if setup.quiet:
        region, room = _region(maker, store, cell, entry), region_room(setup.max_payload, sequence, entry)
        while boxes < store.entries[region] and store.entries[region + 1 + boxes * (1 + 2 * maker.axes)] <= room:
            region_bytes = store.entries[region + 1 + boxes * (1 + 2 * maker.axes)]
            boxes += 1
    for arrival in range(arrivals if boxes or entry != held else 0):
        up = latency(network.uplink, seed, UPLINK_STREAM, sequence, arrival)
        sent, size = records[at + DOWNLINK + SENT], command_size(sequence, entry, region_bytes)
        count = _transmit(network.downlink, DOWNLINK_STREAM, records, at, DOWNLINK, setup.command_topic_bytes, size)
        for copy in range(count):
            down = latency(network.downlink, seed, DOWNLINK_STREAM, sent, copy)
            slot = (number * loops.room + records[at + _IN_FLIGHT]) * COMMAND
            records[at + _IN_FLIGHT] += 1
            loops.in_flight[slot + _DUE] = records[at + STEPS] + samples_late(up + down, setup.period)
            loops.in_flight[slot + _SEQUENCE], loops.in_flight[slot + _INPUT] = sequence, entry
            loops.in_flight[slot + _ITS_REGION], loops.in_flight[slot + _ITS_BOXES] = region, boxes


def _region(maker: RegionMaker, store: RegionStore, cell: int, input_index: int) -> int:
    pair = cell * maker.inputs + input_index
    if store.place[pair] == 0:
        free = store.place[pair] = store.entries[0] + 1
        store.entries[free] = write_region(maker, cell, input_index, store.entries, free + 1)
        store.entries[0] = free + store.entries[free] * (1 + 2 * maker.axes)
    place: int = store.place[pair]
    return place


def _transmit(link: Impairment, stream: int, records: Ints, at: int, group: int, topic: int, payload: int) -> int:
    records[at + PAYLOAD_BYTES] += payload
    records[at + PACKET_BYTES] += packet_size(topic, payload, 0)
    fates = at + group
    count = copies(link, records[at + SEED], stream, records[fates + SENT], records[fates + _LAST_WAS_LOST] > 0)
    records[fates + SENT] += 1
    records[fates + REPEATED] += count == 2
    records[fates + DROPPED] += count == 0
    records[fates + _LAST_WAS_LOST] = count == 0
    return count


def _deliver(lanes: Lanes, loops: Loops, number: int, lane: int) -> None:
    """The commands that are due; all of them, without effect, once the loop has ended."""
    records, flying, at = loops.records, loops.in_flight, number * RECORD
    first = kept = number * loops.room * COMMAND
    for place in range(records[at + _IN_FLIGHT]):
        slot = first + place * COMMAND
        if records[at + OUTCOME] == RUNNING and flying[slot + _DUE] > records[at + STEPS]:
            for entry in range(COMMAND):
                flying[kept + entry] = flying[slot + entry]
            kept += COMMAND
            continue
        records[at + DOWNLINK + DELIVERED] += 1
        if records[at + OUTCOME] != RUNNING:
            continue
        if flying[slot + _SEQUENCE] < records[at + _NEXT_VALID]:
            records[at + STALE] += 1
            continue
        records[at + _NEXT_VALID] = flying[slot + _SEQUENCE] + 1
        records[at + _REGION], records[at + _BOXES] = flying[slot + _ITS_REGION], flying[slot + _ITS_BOXES]
        records[at + CHANGES] += flying[slot + _INPUT] != records[at + _HELD]
        records[at + _HELD] = flying[slot + _INPUT]
        hold_input(lanes, lane, flying[slot + _INPUT])
    records[at + _IN_FLIGHT] = (kept - first) // COMMAND


def _disturb(lanes: Lanes, setup: Setup, records: Ints, at: int, lane: int) -> None:
    for number in range(lanes.disturbances):
        low, high = setup.disturbance_ranges[2 * number], setup.disturbance_ranges[2 * number + 1]
        share = disturbance_share(setup.disturbance_mode, records[at + SEED], records[at + STEPS], number)
        lanes.rows[(STATE_ROW + lanes.states + number) * LANES + lane] = low + (high - low) * share
