"""From a failure inside a model to a message that names the line, and the way to write it."""

import linecache
import math
import re
import traceback
from types import FrameType
from typing import Any

from lazyloop.models.tracing.values import NeedsNumber, NeedsTruth, UnknownFunction

LIBRARIES = ("numpy", "scipy", "control", "sympy", "lazyloop", "lazyloop_shared")
_CHOICE = (
    "Python would pick one branch for every state. Write np.where(condition, a, b) for an `if`, np.maximum and "
    "np.minimum for max and min, and & and | for `and` and `or`."
)
_NUMBER = (
    "It needs a plain number. Write np.sin for math.sin and the like, leave out float() and int(), and create an "
    "array that you fill inside the function, with np.zeros or np.array(A), not A.copy(). "
    "Import NumPy at the top of the file."
)
_FORMULA = (
    "Write it out with NumPy's arithmetic and elementary functions. np.interp does for a table, and "
    "np.linalg.solve for a small linear system."
)


def where_it_failed(error: BaseException) -> str:
    """The last line of the user's own on the way to the error."""
    if not (place := _users_line(error)):
        return "the model"
    frame, number, text = place
    return f"{frame.f_code.co_filename}, line {number}" + (f" (`{text[:120]}`)" if text else "")


def why_untraceable(error: BaseException) -> str:
    place = _users_line(error)
    called = _called_in(place[0], place[2]) if place else {}
    in_scipy = any(package_of(frame.f_globals) == "scipy" for frame, _ in traceback.walk_tb(error.__traceback__))
    if in_scipy or (not isinstance(error, NeedsTruth) and any(map(_is_scipys, called.values()))):
        advice = f"It calls into SciPy, which needs plain numbers. {_FORMULA}"
    elif isinstance(error, NeedsTruth):
        advice = _CHOICE
    elif isinstance(error, UnknownFunction):
        advice = f"There is no rule for {error}. {_FORMULA}"
    elif isinstance(error, NeedsNumber):
        from_math = {word: f.__name__ for word, f in called.items() if getattr(f, "__self__", None) is math}
        swaps = [f"np.{re.sub('^a(?=sin|cos|tan)', 'arc', name)} for {word}" for word, name in from_math.items()]
        advice = f"The math module needs plain numbers. Write {', '.join(swaps)}." if swaps else _NUMBER
    else:
        advice = f"It works on numbers, but not on symbols ({type(error).__name__}: {error}). {_FORMULA}"
    return f"{where_it_failed(error)} cannot be traced. {advice}"


def package_of(namespace: dict[str, Any]) -> str:
    return str(namespace.get("__name__")).partition(".")[0]


def _users_line(error: BaseException) -> tuple[FrameType, int, str] | None:
    for frame, number in reversed(list(traceback.walk_tb(error.__traceback__))):
        if package_of(frame.f_globals) not in LIBRARIES:
            return frame, number, linecache.getline(frame.f_code.co_filename, number, frame.f_globals).strip()
    return None


def _called_in(frame: FrameType, line: str) -> dict[str, Any]:
    """The functions that a line calls, by the names that it uses."""
    called: dict[str, Any] = {}
    for word in re.findall(r"([^\W\d][\w.]*)\(", line):
        first, *attributes = word.split(".")
        found = frame.f_locals.get(first, frame.f_globals.get(first))
        for attribute in attributes:
            found = getattr(found, attribute, None)
        called[word] = found
    return called


def _is_scipys(function: object) -> bool:
    return str(getattr(function, "__module__", "")).startswith("scipy")
