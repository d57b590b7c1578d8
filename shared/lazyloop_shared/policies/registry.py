"""The names of the policies."""

from collections.abc import Iterable

from lazyloop_shared.basics.errors import InputError, suggestion

SOLVED = ("ordinary", "heuristic", "lazy")  # each has a table of its own
POLICIES = (*SOLVED, "quiet")


def table_name(policy: str) -> str:
    return "lazy" if policy == "quiet" else policy


def chosen_policies(names: Iterable[str] | str | None) -> list[str]:
    """The policies named, one by one or with commas between; all of them if none is."""
    text = names if isinstance(names, str) else " ".join(names or ())
    chosen = text.replace(",", " ").split()
    for name in chosen:
        if name not in POLICIES:
            raise InputError(f"unknown policy {name!r}. {suggestion(name, POLICIES)}")
    return list(dict.fromkeys(chosen or POLICIES))
