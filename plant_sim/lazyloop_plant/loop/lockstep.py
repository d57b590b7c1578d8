"""The lockstep clock: time stands still until the controller has answered, so runs are reproducible."""

import itertools
from collections.abc import Callable, Generator

from lazyloop_plant.loop.flights import Flight
from lazyloop_plant.loop.run import Run, RunResult
from lazyloop_shared.protocol.wire import Command, Message, Tick

Answer = tuple[Message, Command | Tick]
_ACTIONS_BETWEEN_PAUSES = 256


def lockstep(run: Run) -> Generator[Message | None, Answer | None, None]:
    """Yields each report for its driver to deliver, and takes the answer. None is a pause for the driver's I/O."""
    for actions in itertools.count(1):
        if report := run.act():
            for delay in report.delays:
                answer = yield report.message
                assert answer is not None
                message, body = answer
                if isinstance(body, Tick):
                    run.heed(body)
                else:
                    run.expect(message, Flight(body), report.moment, delay)
        if not run.running:
            return
        if actions % _ACTIONS_BETWEEN_PAUSES == 0:
            yield None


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
