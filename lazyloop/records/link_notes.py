"""What to tell a user whose link was bad, in `run`, `evaluate`, `sweep` and `fleet` alike."""

from collections.abc import Iterable, Mapping
from typing import Any

_NOTABLE_ROUNDING = 0.1  # of a period

Result = tuple[str, bool, Mapping[str, Any]]  # a policy, whether a loop failed under it, and its counts


def link_notes(results: Iterable[Result], is_impaired: bool) -> list[str]:
    from lazyloop_shared.policies.registry import POLICIES  # brings NumPy, which `--help` should not wait for

    notes, needs_plans = [], False
    for name, failed, counts in results:
        has_plans = POLICIES[name].conduct.acts_alone
        needs_plans |= failed and not has_plans and bool(is_impaired or counts.get("late_commands"))
        if times := counts.get("fallbacks"):
            why = "ran out of plan" if has_plans else "had no answer in time"
            cure = " A larger --ahead or a shorter --retry helps, unless the table misses a successor." * has_plans
            notes.append(f"Under {name}, the device {why} {times:,} time(s), and applied its fallback input.{cure}")
        if plans := counts.get("short_plans"):
            notes.append(
                f"Under {name}, {plans:,} plan(s) were too short for --ahead, so a late answer can change the loop. "
                "Raise --max-payload."
            )
        rounded = (counts.get("rounded_away_ms") or {}).get("max", 0)
        if rounded and rounded >= 1e3 * _NOTABLE_ROUNDING * counts["period"] > 0:
            notes.append(
                f"Warning: under {name}, the broker's round trip was rounded down by up to {rounded:.3g} ms of the "
                f"plant's time, or {rounded / 1e3 / counts['period']:.0%} of a period, so a real plant would get its "
                "commands later. Try that with --delay."
            )
    if needs_plans:
        notes.append(
            "Loops failed on this link. --policy planned is made for delay and loss, and `lazyloop check` with the "
            "same --delay, --jitter and --loss says what to set."
        )
    return list(dict.fromkeys(notes))
