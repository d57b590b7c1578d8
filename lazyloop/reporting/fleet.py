"""A fleet's results: the table, the files and the page."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from lazyloop.records.fleet import LOAD, LOAD_COLUMNS, SUMMARY
from lazyloop.records.link_notes import link_notes
from lazyloop.records.outputs import report_name
from lazyloop.records.summaries import Row, is_impaired, lateness_note, number, title
from lazyloop.reporting.page import write_page
from lazyloop.reporting.style import LOOKS, add_legend, new_figure, policy_keys, styled
from lazyloop_shared.basics.files import write_csv, write_text
from lazyloop_shared.simulation.scenario import OUTCOMES, SUCCESSES

_Result = Mapping[str, Any]


def fleet_notes(summary: _Result) -> list[str]:
    results = list(summary["policies"].values())
    width = number(results[0]["load"]["bin_seconds"])
    notes = [f"Rates count events and commands, over {width} s of the plants' time. Round trips are in wall time."]
    if any(result["late_commands"] and result["reached"] < summary["plants"] for result in results):
        notes.append(lateness_note(summary))
    failures = [(name, found["reached"] < summary["plants"], found) for name, found in summary["policies"].items()]
    return notes + link_notes(failures, is_impaired(summary))


def fleet_rows(summary: _Result) -> list[Row]:
    results = summary["policies"].values()

    def row(label: str, figure: Callable[[_Result], float | None]) -> Row:
        return label, [number(figure(result)) for result in results]

    def traffic(key: str) -> Callable[[_Result], float]:
        return lambda result: result["messages"]["uplink"][key] + result["messages"]["downlink"][key]

    def count_of(outcome: str) -> Callable[[_Result], float]:
        return lambda result: result["outcomes"].get(outcome, 0)

    failures = {outcome for result in results for outcome in result["outcomes"]} - set(SUCCESSES)
    rows = [
        ("succeeded", [f"{result['reached']:,} of {summary['plants']:,}" for result in results]),
        *(row(f"  {name.replace('_', ' ')}", count_of(name)) for name in OUTCOMES if name in failures),
        row("uplink messages", lambda result: result["messages"]["uplink"]["count"]),
        row("downlink messages", lambda result: result["messages"]["downlink"]["count"]),
        row("uplink + downlink", traffic("count")),
        row("  peak per second", lambda result: float(_rates(result["load"])[0].max())),
        row("  packet bytes", traffic("packet_bytes")),
        row("  peak bytes per second", lambda result: float(_rates(result["load"])[1].max())),
        row("overhead messages", lambda result: result["messages"]["overhead"]["count"]),
        row("round trip, median (ms)", lambda result: (result["round_trip_ms"] or {}).get("median")),
        row("round trip, p99 (ms)", lambda result: (result["round_trip_ms"] or {}).get("p99")),
        row("late commands", lambda result: result["late_commands"]),
    ]
    if is_impaired(summary):
        rows.append(row("dropped messages", lambda result: sum(way["dropped"] for way in result["network"].values())))
    if any(result["resent_events"] for result in results):
        rows.append(row("resent events", lambda result: result["resent_events"]))
    return rows


def _rates(load: _Result) -> Any:
    return np.array([np.add(load["uplink"], load["downlink"]), load["packet_bytes"]]) / load["bin_seconds"]


def save_fleet(summary: _Result, folder: Path) -> Path:
    """Write the summary, the load and the page, and return the page's path."""
    policies, page = summary["policies"], folder / report_name(folder, "fleet")
    write_text(folder / SUMMARY, json.dumps(summary, indent=1) + "\n")
    bins = (
        (policy, at * result["load"]["bin_seconds"], *counts)
        for policy, result in policies.items()
        for at, counts in enumerate(zip(*(result["load"][column] for column in LOAD_COLUMNS), strict=True))
    )
    write_csv(folder / LOAD, ["policy", "time", *LOAD_COLUMNS], bins)
    heading, facts = f"{summary['problem']}: {summary['plants']:,} plants", [title(summary).rpartition(": ")[2]]
    figures = {"Load on the shared link": load_figure(policies)}
    rows, notes = fleet_rows(summary), fleet_notes(summary)
    write_page(
        page,
        "fleet",
        heading,
        list(policies),
        rows,
        notes,
        figures,
        facts=facts,
        warnings=summary.get("warnings", ()),
        figures_before_table=1,
    )
    return page


@styled()
def load_figure(policies: _Result) -> Figure:
    figure, panels = new_figure(2, height=2.0, gaps=(0.9, 0.3), share_x=True)
    for policy, result in policies.items():
        rates = _rates(result["load"])
        times = (np.arange(rates.shape[1]) + 0.5) * result["load"]["bin_seconds"]
        for panel, rate in zip(panels, rates, strict=True):
            panel.plot(times, rate, markevery=max(1, len(times) // 12), **LOOKS[policy]._asdict())
    for panel, label in zip(panels, ("messages per second", "packet bytes per second"), strict=True):
        panel.set(ylabel=label, ylim=(0, None), xlim=(0, None))
        panel.grid(axis="y")
    panels[-1].set_xlabel("time (s)")
    add_legend(figure, policy_keys(list(policies)))
    return figure
