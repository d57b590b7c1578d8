"""The lockstep clock: time stands still until the controller has answered, so runs are reproducible."""

import heapq
import itertools
from collections.abc import Callable, Generator

from lazyloop_plant.loop.run import Run, RunResult
from lazyloop_shared.protocol.wire import Command, Message, Tick
from lazyloop_shared.simulation.network import samples_late

Answer = tuple[Message, Command | Tick]
_STEPS_BETWEEN_PAUSES = 256


def lockstep(run: Run) -> Generator[Message | None, Answer | None, None]:
    """Yields each event for its driver to deliver, and takes the answer. None is a pause for the driver's I/O.

    A delayed event is delivered at once and its answer is held back instead. The controller has no state,
    so it cannot tell.
    """
    in_flight: list[tuple[int, int, Command]] = []
    order = itertools.count()
    plant = run.plant
    try:
        while True:
            if event := run.observe():
                for up in run.transmit("uplink", event):
                    answer = yield event
                    assert answer is not None
                    message, body = answer
                    if isinstance(body, Tick):
                        run.heed(body)
                        continue
                    for down in run.transmit("downlink", message):
                        due = plant.steps + samples_late(up + down, run.problem.period)
                        heapq.heappush(in_flight, (due, next(order), body))
            if not run.running:
                return
            while in_flight and in_flight[0][0] <= plant.steps:
                run.deliver(heapq.heappop(in_flight)[2])
            run.advance()
            if plant.steps % _STEPS_BETWEEN_PAUSES == 0:
                yield None
    finally:
        for _, _, command in in_flight:
            run.deliver(command)


def run_directly(run: Run, controller: Callable[[Message], Message | None]) -> RunResult:
    """The loop without a broker: each message is handed straight to `controller`."""

    def exchange(message: Message) -> Answer | None:
        reply = controller(message)
        body = run.end.read(reply) if reply else None
        return (reply, body) if reply and body else None

    exchange(run.end.hello())
    if not run.end.welcomed:
        run.give_up(f"the controller refused: {run.end.refusal}")
        return run.result()
    clock, answer = lockstep(run), None
    while True:
        try:
            event = clock.send(answer)
        except StopIteration:
            return run.result()
        run.ledger.fates["uplink"]["delivered"] += event is not None
        answer = exchange(event) if event else None
