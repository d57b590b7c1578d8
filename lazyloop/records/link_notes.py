"""What to tell a user whose link was bad, in `run`, `evaluate`, `sweep` and `fleet` alike."""

from collections.abc import Iterable, Mapping
from typing import Any

_NOTABLE_ROUNDING = 0.1  # of a period

RESTING_START = (
    "Under planned a loop's clock starts when its first plan is on board, so a real plant must rest, or be held, until "
    "then. The other policies get no such wait."
)
_FALLBACK_CURE = (
    " A larger --ahead or a shorter --retry helps where answers were late. Those that remain come from cells that "
    "sampled tables did not expect, which --certified mends."
)

Result = tuple[str, bool, Mapping[str, Any]]  # a policy, whether a loop failed under it, and its counts


def has_plans(policy: str) -> bool:
    from lazyloop_shared.policies.registry import POLICIES  # brings NumPy, which `--help` should not wait for

    return POLICIES[policy].conduct.acts_alone


def link_notes(results: Iterable[Result], is_impaired: bool) -> list[str]:
    notes, needs_plans = [], False
    for name, failed, counts in results:
        plans_ahead = has_plans(name)
        notes += [RESTING_START] * (plans_ahead and is_impaired)
        needs_plans |= failed and not plans_ahead and bool(is_impaired or counts.get("late_commands"))
        if times := counts.get("fallbacks"):
            why = "ran out of plan" if plans_ahead else "had no answer in time"
            cure = _FALLBACK_CURE * plans_ahead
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
