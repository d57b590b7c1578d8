import pytest

import lazyloop

LINE = """
[let]
gain = 1
[states.x]
rate = "gain * u"
range = [0, 10]
cells = 20
target = [4, 5]
start = 1.2
[inputs.u]
values = [-1, 0, 1]
[sampling]
period = 0.1
[events]
max_steps = 50
"""


def test_a_loop_closed_by_hand_is_the_simulated_one():
    tables = lazyloop.build("pendulum")
    plant, changes = lazyloop.Plant(tables.problem), []
    while not plant.in_target:
        wanted = tables.lookup("lazy", plant.state, plant.input)
        changes += [plant.steps] * (wanted != plant.input)
        while not plant.step(wanted):
            pass
    assert changes == [command["step"] for command in lazyloop.simulate(tables, "lazy").runs[0]["commands"]]


def test_a_number_stands_for_the_only_input_and_a_plant_needs_a_problem():
    tables = lazyloop.build(lazyloop.loads(LINE))
    plant = lazyloop.Plant(tables.problem)
    plant.step(-1)
    assert plant.state == pytest.approx([1.1]) and tables.lookup("lazy", plant.state, held=-1) == (1,)
    with pytest.raises(lazyloop.InputError, match=r"lazyloop\.load"):
        lazyloop.Plant(tables)


async def test_run_works_inside_a_running_event_loop():
    assert lazyloop.run(lazyloop.loads(LINE), "quiet").succeeded


@pytest.mark.parametrize(
    ("outcome", "changes", "conditions"),
    [
        ("reached", {}, {"start": [4.5]}),
        ("start_not_stabilizable", {"inputs.u.values": [0, 1]}, {"start": [7]}),
        ("left_stabilizable_set", {}, {"plant_set": {"gain": -1}}),
        ("left_stabilizable_set", {"inputs.u.values": [0, 1]}, {"plant_set": {"gain": 23}}),
        ("no_event_in_time", {}, {"loss": 1}),
        ("time_limit", {}, {"duration": 0.5}),
        ("event_limit", {}, {"plant_set": {"gain": 23}}),
        ("stayed", {"states.x.target": [3, 6]}, {"goal": "reach-and-stay"}),
    ],
)
def test_every_loop_ends_with_a_named_outcome(outcome, changes, conditions):
    conditions = dict(conditions)
    problem = lazyloop.load(lazyloop.loads(f"goal = {conditions.pop('goal', 'reach')!r}{LINE}"), set=changes)
    assert lazyloop.simulate(problem, "lazy", **conditions).runs[0]["outcome"] == outcome
    start = conditions.pop("start", problem.start)
    summary = lazyloop.evaluate(problem, "lazy", starts=[start], **conditions).summary()
    assert summary["policies"]["lazy"]["outcomes"] == {outcome: 1}


def test_a_misspelt_argument_is_an_error():
    with pytest.raises(TypeError, match="Did you mean 'delay'"):
        lazyloop.simulate(lazyloop.loads(LINE), dealy=1)


def test_plant_set_cannot_change_what_both_ends_must_share():
    with pytest.raises(lazyloop.InputError, match="Use --set"):
        lazyloop.simulate(lazyloop.loads(LINE), plant_set={"events.radius": 3})


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(lazyloop, name).__doc__ for name in lazyloop.__all__)
