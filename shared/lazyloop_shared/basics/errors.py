"""Errors that are the user's to fix. The command line prints them without a traceback."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager


class LazyloopError(Exception):
    """Base of every error that lazyloop raises on purpose."""

    exit_status = 2


class InputError(LazyloopError):
    """A file, option or argument is wrong."""


class PeerError(LazyloopError):
    """The broker or the other end of the loop is absent, or refuses us."""

    exit_status = 3


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Put a file or a key in front of any complaint from inside the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, or else all of them."""
    known = list(known)
    by_lower_case = {name.lower(): name for name in known}
    if close := difflib.get_close_matches(word.lower(), by_lower_case, n=1):
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Known here: {', '.join(known[:40]) or 'nothing'}."
