"""The one loop, driven for many starts side by side. It gives what `simulate` gives, start by start."""

from typing import NamedTuple

from lazyloop.evaluation.answers import Answers
from lazyloop.evaluation.link import (
    ACTING,
    CROSSED,
    FIRST_CELL,
    FIRST_DUE,
    LEFT,
    RECORD,
    RESENT,
    SEED,
    Link,
    land_first,
    send_report,
)
from lazyloop.evaluation.sensing import Sensors, anchor, draw_noise, read
from lazyloop_controller.native.interrupts import interrupted
from lazyloop_controller.native.kernel import kernel, onwards, run_program
from lazyloop_controller.native.program import LANES
from lazyloop_controller.stepping.lanes import STATE_ROW, Lanes, Space, copy_lane, hold_input
from lazyloop_shared.basics.arrays import Floats, Ints
from lazyloop_shared.policies.memory import HELD, NEVER, NEXT_SAMPLE, NOW, OUTCOME, STEPS, TICKS, Device, Setup
from lazyloop_shared.policies.policy import Conduct
from lazyloop_shared.simulation.device import (
    DELIVER,
    OBSERVE,
    REPEAT,
    REPORTED,
    UNEVENTFUL,
    begin,
    fall_back,
    next_action,
    observe,
    repeat,
)
from lazyloop_shared.simulation.scenario import RUNNING, disturbance_share
from lazyloop_shared.system.crossing import crosses


class World(NamedTuple):
    """What the loops have in common."""

    space: Space
    sensors: Sensors
    setup: Setup
    link: Link
    retry: int
    round_trip: int
    splits: bool  # whether an input can change inside a sample; the lanes then have a row for the share
    disturbance_mode: int
    disturbance_ranges: Floats


class Loops(NamedTuple):
    size: int
    starts: Floats
    start_cells: Ints
    seeds: Ints
    records: Ints
    costs: Floats


class Seats(NamedTuple):
    """The memory of the devices that are in the lanes. It stays in place while they change lanes."""

    numbers: Ints  # the loop in each lane
    seats: Ints  # the seat of each lane; those of the idle lanes are free
    notes: Ints
    flights: Ints
    flight_room: int


@kernel
def close_loops(lanes: Lanes, world: World, conduct: Conduct, answers: Answers, seats: Seats, loops: Loops) -> int:
    started = active = 0
    while not interrupted():
        while active < LANES and started < loops.size:
            seats.numbers[active] = started
            _begin(lanes, world, loops, _device(world, seats, loops, active), started, active)
            started, active = started + 1, active + 1
        if active == 0:
            return 0
        if world.sensors.program:
            run_program(world.sensors.program, lanes.rows, active)
        for lane in range(active - 1, -1, -1):
            device, seat = _device(world, seats, loops, lane), seats.seats[lane]
            _act(lanes, world, conduct, answers, device, onwards(seats.flights, seat * seats.flight_room), lane)
            if device.state[OUTCOME] != RUNNING:
                loops.costs[seats.numbers[lane]] = lanes.rows[lane]
                active -= 1
                copy_lane(lanes.rows, lanes.row_count, active, lane)
                seats.numbers[lane], seats.seats[lane], seats.seats[active] = (
                    seats.numbers[active],
                    seats.seats[active],
                    seat,
                )
        run_program(lanes.program, lanes.rows, active)
        for lane in range(active if lanes.walls.exist else 0):
            loops.records[seats.numbers[lane] * RECORD + CROSSED] |= crosses(lanes.walls, lanes.path, lane)
    return 0


def _device(world: World, seats: Seats, loops: Loops, lane: int) -> Device:
    notes = onwards(seats.notes, seats.seats[lane] * world.setup.note_size * world.setup.note_count)
    return Device(world.setup, onwards(loops.records, seats.numbers[lane] * RECORD), notes)


def _begin(lanes: Lanes, world: World, loops: Loops, device: Device, number: int, lane: int) -> None:
    begin(device, world.retry, world.round_trip)
    record = device.state
    record[SEED], record[FIRST_DUE], record[ACTING] = loops.seeds[number], NEVER, record[HELD]
    lanes.rows[lane] = 0.0
    lanes.rows[lanes.own_row * LANES + lane] = loops.start_cells[number]
    for axis in range(lanes.states):
        lanes.rows[(STATE_ROW + axis) * LANES + lane] = loops.starts[number * lanes.states + axis]
    hold_input(lanes, lane, record[HELD])
    draw_noise(lanes, world.sensors, lane, world.disturbance_mode, record[SEED], 0)


def _act(
    lanes: Lanes, world: World, conduct: Conduct, answers: Answers, device: Device, flights: Ints, lane: int
) -> None:
    """Until the loop ends, or its plant must move."""
    record = device.state
    while record[OUTCOME] == RUNNING:
        if record[HELD] != record[ACTING]:
            # A new input acts from this moment on. A plant whose samples are not split reads it at its next one.
            behind = record[LEFT] - (record[NEXT_SAMPLE] - record[NOW])
            if behind > 0:
                _move(lanes, world, record, lane, behind if world.splits else record[LEFT])
                return
            record[ACTING] = record[HELD]
            hold_input(lanes, lane, record[HELD])
        action, record[NOW] = next_action(device, conduct, record[FIRST_DUE])
        sends = False
        if action == OBSERVE:
            if record[LEFT]:
                _move(lanes, world, record, lane, record[LEFT])
                return
            record[LEFT] = TICKS
            sends = _observe(lanes, world, conduct, device, lane)
        elif action == DELIVER:
            land_first(device, conduct, answers, flights)
        elif action == REPEAT:
            sends = repeat(device, conduct)
            record[RESENT] += sends
        else:
            fall_back(device)
        if sends:
            send_report(device, conduct, world.link, answers, flights)


def _observe(lanes: Lanes, world: World, conduct: Conduct, device: Device, lane: int) -> bool:
    reading = read(lanes, world.space, world.sensors, lane, device.state[CROSSED] > 0)
    if device.state[STEPS] < 0:
        device.state[FIRST_CELL] = reading.cell
    sample = observe(device, conduct, reading)
    if sample != UNEVENTFUL:
        anchor(lanes, world.space, world.sensors, lane, reading.cell)
    return sample == REPORTED


def _move(lanes: Lanes, world: World, record: Ints, lane: int, duration: int) -> None:
    """Have the next run of the program take the plant through this many ticks."""
    record[LEFT] -= duration
    draw_noise(lanes, world.sensors, lane, world.disturbance_mode, record[SEED], record[STEPS] + 1)
    if world.splits:
        lanes.rows[(lanes.own_row + 2) * LANES + lane] = duration / TICKS
    for number in range(lanes.disturbances):
        low, high = world.disturbance_ranges[2 * number], world.disturbance_ranges[2 * number + 1]
        share = disturbance_share(world.disturbance_mode, record[SEED], record[STEPS], number)
        lanes.rows[(STATE_ROW + lanes.states + number) * LANES + lane] = low + (high - low) * share
