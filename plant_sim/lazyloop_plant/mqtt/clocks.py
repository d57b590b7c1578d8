"""The two clocks, over MQTT."""

import asyncio
import functools
import itertools
import threading
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence

from lazyloop_plant.loop.lockstep import Answer, lockstep
from lazyloop_plant.loop.run import Run, RunResult
from lazyloop_plant.mqtt.session import Session
from lazyloop_shared.basics.asynchronous import run_async
from lazyloop_shared.basics.errors import PeerError
from lazyloop_shared.problem.model import Problem
from lazyloop_shared.protocol.transport import Transport
from lazyloop_shared.protocol.wire import Command, Message, Tick
from lazyloop_shared.simulation.scenario import INTERRUPTED, NO_PEER, Scenario

_ANSWER_PATIENCE = 2.0  # seconds, before a lockstep event is taken for lost
_SHORTEST_DRAIN, _LONGEST_DRAIN = 0.1, 2.0  # seconds, for answers that are on their way at the end


def play_policies(
    problem: Problem,
    policies: Sequence[str],
    scenario: Scenario,
    start: Sequence[float] | None,
    plant_id: str,
    transport: Transport,
    stop: threading.Event,
) -> Iterator[RunResult]:
    """One loop after another, until a peer is missing or a stop is requested."""
    session = LockstepSession if transport.speed is None else RealTimeSession
    for policy in policies:
        run = Run(problem, policy, scenario, start, plant_id, transport.speed is None, transport.qos)
        yield run_async(session(run, transport, stop).play())
        if run.outcome in (NO_PEER, INTERRUPTED):
            return


class LockstepSession(Session):
    def __init__(self, run: Run, transport: Transport, stop: threading.Event) -> None:
        super().__init__(run, transport, stop)
        self._clock = lockstep(run)
        self._awaited: Message | None = None
        self._answer: Answer | None = None

    async def _tick(self) -> None:
        answer = None
        while True:
            try:
                event = self._clock.send(answer)
            except StopIteration:
                return
            if event:
                answer = await self._exchange(event)
            else:
                await asyncio.sleep(0)
                self._tend()

    async def _exchange(self, event: Message) -> Answer:
        self._awaited, self._answer = event, None
        self._publish_event(event)
        give_up_at = time.monotonic() + self.transport.timeout
        while True:
            await self._until(lambda: self._answer, time.monotonic() + _ANSWER_PATIENCE)
            if self._answer:
                return self._answer
            if self.run.end.welcomed:
                if time.monotonic() > give_up_at + _ANSWER_PATIENCE:
                    raise PeerError(f"a controller says welcome, but answers no event on {event.topic}")
                self.run.end.doubt_controller()

    def _on_answer(self, message: Message, body: Command | Tick) -> None:
        if self._awaited and body.sequence == self.run.end.sequence:
            self._awaited, self._answer = None, (message, body)
        elif isinstance(body, Command):
            self.run.ledger.enter("downlink", "repeated command", message)
            self.run.ledger.fates["downlink"]["delivered"] += 1
            self.run.ledger.incidents["stale_commands"] += 1

    def _unanswered(self) -> Message | None:
        return self._awaited

    async def _settle(self) -> None:
        self._clock.close()


class RealTimeSession(Session):
    def __init__(self, run: Run, transport: Transport, stop: threading.Event) -> None:
        super().__init__(run, transport, stop)
        self._speed = transport.speed or 1.0
        self._sent_at: dict[int, float] = {}
        self._delayed: dict[int, tuple[asyncio.TimerHandle, Callable[[], None]]] = {}
        self._tickets = itertools.count()
        self.starting_gun: Callable[[], Awaitable[float]] | None = None  # gives the start, on the monotonic clock

    async def _tick(self) -> None:
        run, period = self.run, self.run.problem.period / self._speed
        origin = await self.starting_gun() if self.starting_gun else time.monotonic()
        await self._until(lambda: False, origin)
        run.ledger.now = lambda: (run.plant.steps, (time.monotonic() - origin) * self._speed)
        while True:
            deadline = origin + (run.plant.steps + 1) * period
            if event := run.observe():
                self._sent_at[run.end.sequence] = time.monotonic()
                for delay in run.transmit("uplink", event):
                    self._after(delay, functools.partial(self._publish_event, event))
                # A plant that was held up still gives its controller time; it catches up between events.
                deadline = max(deadline, time.monotonic() + period / 2)
            await asyncio.sleep(0)
            await self._until(lambda: not run.running, deadline)
            if not run.running:
                return
            run.advance()

    def _after(self, delay: float, action: Callable[[], None]) -> None:
        if delay == 0 or not self.run.running:
            action()
            return
        ticket = next(self._tickets)
        timer = asyncio.get_running_loop().call_later(delay / self._speed, lambda: self._delayed.pop(ticket)[1]())
        self._delayed[ticket] = timer, action

    def _on_answer(self, message: Message, body: Command | Tick) -> None:
        if isinstance(body, Tick):
            self.run.heed(body)
            return
        for delay in self.run.transmit("downlink", message):
            self._after(delay, functools.partial(self._deliver, body))

    def _deliver(self, command: Command) -> None:
        if (sent_at := self._sent_at.pop(command.sequence, None)) is not None and self.run.running:
            self.run.round_trips.append(time.monotonic() - sent_at)
        self.run.deliver(command)

    def _unanswered(self) -> Message | None:
        return self.run.unanswered

    async def _settle(self) -> None:
        while self._delayed:
            timer, action = self._delayed.pop(next(iter(self._delayed)))
            timer.cancel()
            action()
        await asyncio.sleep(min(max(2 * max(self.run.round_trips, default=0), _SHORTEST_DRAIN), _LONGEST_DRAIN))
