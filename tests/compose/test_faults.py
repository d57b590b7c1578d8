"""Containers that die or lose the network in the middle of a lockstep run."""

import pytest

import lazyloop
from tests.compose.images import docker
from tests.compose.stack import HOST_USER, eventually, inspect, user_ids
from tests.support import Listener, wait_for

SECONDS = 600  # of the tank's time: 6,000 round trips, far more than pass before the faults take hold
LONG_RUN = {
    "problem": "my problems/tank.toml",
    "policies": "lazy",
    "plant_options": f"--duration {SECONDS} --timeout 120 --no-report",
}


@pytest.fixture(scope="module")
def undisturbed(project, tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    lazyloop.simulate(project.folder / LONG_RUN["problem"], "lazy", duration=SECONDS).save(folder)
    return (folder / "trajectory.csv").read_text()


def await_commands(stack):
    port = int(docker("port", stack.container("broker"), "1883").rpartition(":")[2])
    with Listener(port, "ll/c/+") as listener:
        wait_for(lambda: listener.seen, "a command", 180)


def has_connection(container):
    established = "01"
    return any(row.split()[3] == established for row in docker("exec", container, "cat", "/proc/net/tcp").splitlines())


def events_received(controller):
    fetch = "import urllib.request as r; print(r.urlopen('http://127.0.0.1:9464/metrics').read().decode())"
    metrics = docker("exec", controller, "python", "-c", fetch)
    return float(metrics.partition('lazyloop_messages_total{category="uplink"}')[2].split()[0])


def test_a_run_survives_a_killed_controller_and_a_cut_network(stack, undisturbed):
    stack.compose("up", "--detach", **LONG_RUN)
    controller, plant = stack.container("controller"), stack.container("plant")
    (network,) = inspect(plant)["NetworkSettings"]["Networks"]

    await_commands(stack)
    docker("kill", controller)
    eventually(lambda: "checking that a controller still listens" in stack.plant_log(), "the plant to notice")
    assert user_ids(plant) == {HOST_USER}
    docker("start", controller)

    await_commands(stack)
    docker("network", "disconnect", network, plant)
    # Until the connection is given up, or TCP alone would bridge the gap.
    eventually(lambda: not has_connection(plant), "the plant to give up its connection")
    docker("network", "connect", network, plant)

    assert stack.plant_status() == 0, stack.plant_log()
    (run,) = stack.runs_recorded()
    assert run["reconnects"] >= 1
    assert run["resent_events"] >= 2
    assert stack.trajectory() == undisturbed


def test_two_controllers_share_the_events(stack):
    stack.compose(
        "up", "--detach", "--scale", "controller=2", **LONG_RUN | {"plant_options": "--duration 10 --no-report"}
    )
    assert stack.plant_status() == 0, stack.plant_log()
    (run,) = stack.runs_recorded()
    first, second = map(events_received, stack.containers("controller"))
    assert first > 0 and second > 0
    assert first + second == run["messages"]["uplink"]["count"]
