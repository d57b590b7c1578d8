import dataclasses
import html

import matplotlib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lazyloop
from lazyloop.reporting import thinning
from lazyloop.reporting.state_space import draw_cells, stabilizable_figure
from lazyloop.reporting.style import new_figure, rendered, save_figure
from lazyloop_plant.loop.ledger import Entry
from tests.lazyloop.small_problems import room, walker

pytestmark = pytest.mark.filterwarnings("error")


def svg(figure):
    return html.unescape(rendered(figure, "svg", text_as_text=True).decode())


def page(record):
    return html.unescape(lazyloop.report(record).read_text(encoding="utf-8"))


def marked(axes, marker):
    return np.concatenate([line.get_xydata() for line in axes.lines if line.get_marker() == marker])


@pytest.fixture(scope="module")
def record():
    return lazyloop.simulate(room(), ["ordinary", "quiet"])


def test_the_figures_show_the_numbers_of_the_record(record):
    figures = lazyloop.plot(record)
    assert list(figures) == ["messages", "inputs", "trajectories", "states", "timeline", "overview"]
    for axes, measure in zip(figures["messages"].axes, ("count", "packet_bytes"), strict=True):
        counted = [run["messages"][way][measure] for way in ("uplink", "downlink") for run in record.runs]
        assert [bar.get_width() for bar in axes.patches] == counted
    for axes, run in zip(figures["inputs"].axes, record.runs, strict=True):
        assert axes.get_ylabel() == "heat (kW)"
        assert axes.get_title("left").startswith(f"{run['policy']}: {run['control_changes']} change")
        assert len(marked(axes, 2)) == run["events"]
    plane = figures["trajectories"].axes[0]
    assert (plane.get_xlabel(), plane.get_ylabel()) == ("T (°C)", "time (s)")
    assert np.array_equal(plane.images[0].get_array()[0], record.values)
    totals = [line.get_ydata()[-1] for line in figures["timeline"].axes[1].lines[::2]]
    assert totals == [sum(run["messages"][way]["count"] for way in ("uplink", "downlink")) for run in record.runs]


def test_figures_display_in_jupyter_and_leave_the_users_settings_alone(record):
    with matplotlib.rc_context({"text.usetex": True, "font.size": 30}):
        figures = lazyloop.plot(record)
        assert figures["messages"]._repr_png_().startswith(b"\x89PNG")
        assert figures._repr_html_().count("<img") == len(figures)
        assert matplotlib.rcParams["font.size"] == 30


def test_users_text_is_drawn_as_typed():
    figures = lazyloop.plot(lazyloop.simulate(room(state="_温度", unit=r"$\oops$"), "lazy"))
    assert r"_温度 ($\oops$)" in svg(figures["states"])
    assert rendered(figures["states"], "png", dpi=30) and rendered(figures["states"], "pdf")  # and no warning


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_any_number_of_states_and_inputs(count):
    tables = lazyloop.build(walker(count, avoid=[{"x0": [2.2, 2.8]}]) if count < 5 else walker_with_one_input(count))
    figures = lazyloop.plot(lazyloop.simulate(tables, "lazy"))
    assert [axes.get_ylabel() for axes in figures["states"].axes] == [f"x{i}" for i in range(count)]
    assert [axes.get_ylabel() for axes in figures["inputs"].axes] == [q.name for q in tables.problem.inputs]
    assert "target" in svg(figures["trajectories"])
    assert f"{tables.stabilizable.sum():,} of {8**count:,} cells" in svg(stabilizable_figure(tables))


def walker_with_one_input(count):
    problem = walker(count, inputs={"u0": {"values": [-1, 0, 1]}})
    for name, state in problem["states"].items():
        state["next"] = f"{name} + u0"
    return problem


def test_a_path_across_the_end_of_a_periodic_axis_does_not_cross_the_picture():
    record = lazyloop.simulate(walker(1), "ordinary")
    x = lazyloop.plot(record)["trajectories"].axes[0].lines[0].get_xdata()
    assert np.array_equal(x, [0.5, -0.5, np.nan, 8.5, 7.5, 6.5], equal_nan=True)


def test_cells_are_drawn_where_they_lie():
    problem = lazyloop.load(walker(3, avoid=[{"x0": [7.2, 8.8], "x1": [3.2, 3.8]}]))
    values = np.full(problem.grid.size, np.inf)
    values[problem.cell_of([1.5, 2.5, 6.5])], values[problem.cell_of([1.5, 2.5, 0.5])] = 3, 4
    _, (least, sliced, turned) = new_figure(3)
    for image, place, value in [
        (draw_cells(least, problem, values), [2, 1], 3),
        (draw_cells(sliced, problem, values, through=[0, 0, 0.5]), [2, 1], 4),
        (draw_cells(turned, problem, values, (2, 0)), [1, 0], 4),
    ]:
        plane = image.get_array()
        assert np.argwhere(~plane.mask)[0].tolist() == place and plane[tuple(place)] == value
    walls, target = ([path.get_extents().bounds for path in each.get_paths()] for each in least.collections)
    assert (walls, target) == ([(7, 3, 1, 1), (0, 3, 1, 1)], [(5, 5, 2, 2)])


def test_lost_messages_are_marked():
    record = lazyloop.simulate(room(), "ordinary", loss=0.3, seed=1)
    dropped = sum(fates["dropped"] for fates in record.runs[0]["network"].values())
    assert len(marked(lazyloop.plot(record)["timeline"].axes[0], "x")) == dropped > 0
    assert "30% loss each way" in page(record)


def test_a_staying_goal_gives_a_rate():
    record = lazyloop.simulate(room(goal="reach-and-stay"), "lazy", duration=40)
    assert f"{record.runs[0]['messages_per_second']:.4g} messages per second" in page(record)


def test_the_page_says_how_the_tables_were_made_and_what_is_missing(record):
    assert "tables are sampled" in page(record)
    certified = lazyloop.load(record.problem, set={"synthesis.method": "certified"})
    text = page(dataclasses.replace(record, problem=certified, values=None))
    assert "tables are certified" in text and "no value function" in text


def test_a_run_of_no_steps_is_explained():
    record = lazyloop.simulate(lazyloop.load(room(), set={"leak": 5}), ["lazy", "quiet"])
    assert "lazy, quiet ended after 0 s: start not stabilizable" in page(record)


def test_a_record_without_any_run(record):
    empty = dataclasses.replace(record, summary=record.summary | {"runs": []}, trajectories={}, messages={})
    assert not empty.succeeded and not lazyloop.plot(empty) and "<h1>room</h1>" in page(empty)


@pytest.mark.parametrize("value", [np.nan, np.inf, -1e308])
def test_a_state_that_blows_up(value):
    record = lazyloop.simulate(walker(2), "lazy")
    record.trajectories["lazy"][-1, :2] = value
    record.runs[0].update(outcome="left_stabilizable_set", cost=None)
    assert "left stabilizable set" in page(record)
    assert np.isfinite(marked(lazyloop.plot(record)["trajectories"].axes[0], "X")).all()


def test_a_long_run_on_a_fine_grid_gives_a_small_page():
    record, steps = lazyloop.simulate(walker(2), "lazy"), 100_000
    fine = lazyloop.load(record.problem, set={"states.x0.cells": 800, "states.x1.cells": 800})
    random = np.random.default_rng(0)
    trajectory = np.c_[
        random.uniform(0, 8, (steps + 1, 2)), random.integers(-1, 2, (steps + 1, 2)), np.ones((steps + 1, 2))
    ]
    entries = [Entry(step, step, "uplink", "event", "t", 4, 20, step % 2) for step in range(steps)]
    record.runs[0].update(steps=steps, time=steps)
    values = np.linspace(0, 1, fine.grid.size)
    long = lazyloop.Record(fine, record.summary, {"lazy": trajectory}, {"lazy": entries}, values)
    assert lazyloop.report(long).stat().st_size < 2_000_000


@given(st.integers(1, 20_000), st.data())
def test_thinning_keeps_the_ends_and_a_single_spike(length, data):
    values, at = np.zeros(length), data.draw(st.integers(0, length - 1))
    values[at] = data.draw(st.sampled_from([-1, 1]))
    kept = thinning.extremes(values)
    assert {0, at, length - 1} <= set(kept) and len(kept) <= 2 * thinning.PLACES + 2


def test_wrong_arguments_are_refused(record, tmp_path):
    with pytest.raises(lazyloop.InputError, match="png, svg or pdf"):
        save_figure(new_figure()[0], tmp_path / "figure.doc")
    with pytest.raises(lazyloop.InputError, match="expected a record"):
        lazyloop.plot(record.problem)
    assert not list(tmp_path.iterdir())
