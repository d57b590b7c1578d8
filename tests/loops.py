"""Driving a plant's run by hand."""

from lazyloop_plant.loop.flights import Flight
from lazyloop_shared.policies.memory import NOW


def deliver(run, command):
    """Let a command land at once."""
    run.flights.launch(run.device.state[NOW], Flight(command))
    run.act()
