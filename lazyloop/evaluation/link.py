"""The network model inside the loop kernel: what becomes of a report, and the commands on their way."""

from typing import NamedTuple

from lazyloop.evaluation.answers import ATTACHED, NOTE, Answers, answer_to, entry_for
from lazyloop_controller.native.kernel import onwards
from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.lookup import COMMAND, HALT, kind_of_answer
from lazyloop_shared.policies.memory import NEVER, NOW, REPORTED_CELL, REPORTED_HELD, SEQUENCE, STATE, Device
from lazyloop_shared.policies.policy import Conduct
from lazyloop_shared.protocol.counting import packet_size
from lazyloop_shared.protocol.wire import command_size, event_size
from lazyloop_shared.simulation.chance import DOWNLINK_STREAM, UPLINK_STREAM
from lazyloop_shared.simulation.device import deliver, halt
from lazyloop_shared.simulation.network import Impairment, Network, copies, latency, ticks

# A loop's record is its device's state, and then these. UPLINK and DOWNLINK each begin a group of SENT and the rest.
SEED, FIRST_CELL, PAYLOAD_BYTES, PACKET_BYTES, RESENT = range(STATE, STATE + 5)
FIRST_DUE, FLYING, ACTING, LEFT, CROSSED, UPLINK = range(STATE + 5, STATE + 11)
SENT, REPEATED, DELIVERED, DROPPED, _LAST_WAS_LOST, _GROUP = range(6)
DOWNLINK, RECORD = UPLINK + _GROUP, UPLINK + 2 * _GROUP
# The entries of a command on its way: its moment, and the report that it answers.
_DUE, _SEQUENCE, _CELL, _HELD, FLIGHT = range(5)


class Link(NamedTuple):
    network: Network
    period: float
    event_topic_bytes: int
    command_topic_bytes: int


def send_report(device: Device, conduct: Conduct, link: Link, answers: Answers, flights: Ints) -> None:
    record, setup, network = device.state, device.setup, link.network
    sequence, cell, held, number = record[SEQUENCE], record[REPORTED_CELL], record[REPORTED_HELD], record[UPLINK + SENT]
    size = event_size(sequence, cell, held, setup.ahead, setup.payload)
    arrivals = _transmit(network.uplink, UPLINK_STREAM, record, UPLINK, link.event_topic_bytes, size)
    record[UPLINK + DELIVERED] += arrivals
    if arrivals == 0:
        return
    entry = entry_for(answers, cell, held)
    attached = answer_to(answers, setup, conduct, sequence, cell, held)[ATTACHED] if entry >= 0 else 0
    kind = kind_of_answer(conduct.version, entry, held, attached)
    if kind == HALT:
        halt(device, sequence)
    for arrival in range(arrivals if kind == COMMAND else 0):
        up = latency(network.uplink, record[SEED], UPLINK_STREAM, number, arrival)
        sent, size = record[DOWNLINK + SENT], command_size(sequence, entry, attached)
        for copy in range(
            _transmit(network.downlink, DOWNLINK_STREAM, record, DOWNLINK, link.command_topic_bytes, size)
        ):
            down = latency(network.downlink, record[SEED], DOWNLINK_STREAM, sent, copy)
            flight = onwards(flights, record[FLYING] * FLIGHT)
            flight[_DUE] = record[NOW] + ticks(up + down, link.period)
            flight[_SEQUENCE], flight[_CELL], flight[_HELD] = sequence, cell, held
            record[FIRST_DUE] = min(record[FIRST_DUE], flight[_DUE])
            record[FLYING] += 1
            record[DOWNLINK + DELIVERED] += 1


def _transmit(link: Impairment, stream: int, record: Ints, group: int, topic: int, payload: int) -> int:
    record[PAYLOAD_BYTES] += payload
    record[PACKET_BYTES] += packet_size(topic, payload, 0)
    count = copies(link, record[SEED], stream, record[group + SENT], record[group + _LAST_WAS_LOST] > 0)
    record[group + SENT] += 1
    record[group + REPEATED] += count == 2
    record[group + DROPPED] += count == 0
    record[group + _LAST_WAS_LOST] = count == 0
    return count


def land_first(device: Device, conduct: Conduct, answers: Answers, flights: Ints) -> None:
    """Of the commands that are due first, the one that was sent first."""
    record, first = device.state, 0
    while flights[first + _DUE] != record[FIRST_DUE]:
        first += FLIGHT
    sequence, cell, held = flights[first + _SEQUENCE], flights[first + _CELL], flights[first + _HELD]
    record[FLYING] -= 1
    for at in range(first, record[FLYING] * FLIGHT):
        flights[at] = flights[at + FLIGHT]
    record[FIRST_DUE] = NEVER
    for flight in range(record[FLYING]):
        record[FIRST_DUE] = min(record[FIRST_DUE], flights[flight * FLIGHT + _DUE])
    note = onwards(answer_to(answers, device.setup, conduct, sequence, cell, held), NOTE)
    deliver(device, conduct, sequence, entry_for(answers, cell, held), note)
