"""The plant of one run."""

from lazyloop.running.processes import Pipe
from lazyloop_plant.mqtt.clocks import play_policies


def work(parent: Pipe) -> None:
    problem, policies, scenario, start, plant_id, transport = parent.receive()
    for result in play_policies(problem, policies, scenario, start, plant_id, transport, parent.closed):
        parent.send(result)
    parent.send(None)
