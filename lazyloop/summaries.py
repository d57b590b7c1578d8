"""A run's summary in words and rows, for the terminal and the report alike."""

from collections.abc import Callable, Mapping
from typing import Any

Row = tuple[str, list[str]]  # a label, and a cell per policy
_Run = Mapping[str, Any]


def number(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if isinstance(value, int) or 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def title(summary: Mapping[str, Any]) -> str:
    facts = [f"{summary['method']} tables"]
    if "clock" in summary:
        facts.append("lockstep" if summary["speed"] is None else f"real time at speed {summary['speed']:g}")
        facts.append(f"broker {summary['broker']}" if summary["broker"] else "no broker")
    if is_impaired(summary):
        facts.append("impaired network")
    if summary.get("plant_set"):
        facts.append("plant with " + ", ".join(f"{name} = {value}" for name, value in summary["plant_set"].items()))
    return f"{summary['problem']}: {', '.join(facts)}"


def is_impaired(summary: Mapping[str, Any]) -> bool:
    links = summary.get("network", {}).values()
    return any(link[key] for link in links for key in ("delay", "jitter", "loss", "duplicate"))


def run_rows(summary: Mapping[str, Any]) -> list[Row]:
    runs = summary["runs"]
    rows: list[Row] = [("outcome", [run["outcome"].replace("_", " ") for run in runs])]

    def add(label: str, figure: Callable[[_Run], float | None], shown: object = True) -> None:
        if shown:
            rows.append((label, [number(figure(run)) for run in runs]))

    def total(key: str, *categories: str) -> Callable[[_Run], float]:
        return lambda run: sum(run["messages"][category][key] for category in categories)

    def fate(name: str) -> Callable[[_Run], float]:
        return lambda run: sum(direction[name] for direction in run["network"].values())

    def plain(key: str) -> Callable[[_Run], float | None]:
        return lambda run: run[key]

    published = summary["published"]
    add("control changes", plain("control_changes"))
    add("  published", lambda run: published["changes"].get(run["policy"]), published)
    add("uplink messages", total("count", "uplink"))
    add("downlink messages", total("count", "downlink"))
    add("uplink + downlink", total("count", "uplink", "downlink"))
    add("  per second", plain("messages_per_second"), summary["goal"] != "reach")
    add("  payload bytes", total("payload_bytes", "uplink", "downlink"))
    add("  packet bytes", total("packet_bytes", "uplink", "downlink"))
    add("overhead messages", total("count", "overhead"))
    add("  packet bytes", total("packet_bytes", "overhead"))
    add("acknowledgements", lambda run: run["acknowledgements"]["count"], summary["qos"])
    add("periodic loop (computed)", lambda run: run["periodic"]["count"])
    add("  packet bytes", lambda run: run["periodic"]["packet_bytes"])
    add("time (s)", plain("time"))
    add("in the target since (s)", plain("settled_time"), summary["goal"] == "reach-and-stay")
    add("cost", plain("cost"))
    for name in ("delivered", "dropped", "repeated"):
        add(f"{name} messages", fate(name), is_impaired(summary) or any(fate("dropped")(run) for run in runs))
    realtime = summary["speed"] is not None
    add("round trip, median (ms)", lambda run: (run["round_trip_ms"] or {}).get("median"), realtime)
    add("round trip, p99 (ms)", lambda run: (run["round_trip_ms"] or {}).get("p99"), realtime)
    add("late commands", plain("late_commands"), realtime or is_impaired(summary))
    for key in ("stale_commands", "resent_events", "reconnects", "ignored_messages"):
        add(key.replace("_", " "), plain(key), any(run[key] for run in runs))
    return rows


def run_notes(summary: Mapping[str, Any]) -> list[str]:
    notes = ["A periodic loop would send one event and one command at every sample of the same run."]
    if summary["published"]:
        notes.append(f"Published: {summary['published']['source']}.")
    details = [f"{run['policy']}: {run['detail']}." for run in summary["runs"] if run["detail"]]
    return notes + details
