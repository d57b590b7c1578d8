"""The plant of one run."""

from lazyloop.processes import Pipe
from plant_sim.clocks import play_policies


def work(parent: Pipe) -> None:
    problem, policies, scenario, start, plant_id, transport = parent.receive()
    for result in play_policies(problem, policies, scenario, start, plant_id, transport, parent.closed):
        parent.send(result)
    parent.send(None)
