"""How an expression is written into a fingerprint, so that two meanings never share one spelling."""

import math
import re
from collections.abc import Mapping

from lazyloop_shared.expressions.parser import CONSTANTS, FUNCTION_NAMES, KEYWORDS, NUMBER_OR_NAME, canonical_text
from lazyloop_shared.expressions.tree import Expr


def plain_spelling(text: str) -> float | str:
    """One form for the spellings of an expression that differ only in signs, spaces or a module's name."""
    text = canonical_text(text)
    try:
        return float(text)
    except ValueError:
        text = re.sub(r"(?<![\w.])(?:np|numpy|math)\.(?=[^\W\d])", "", text)
        return re.sub(r"\*\*\((-?\d+)\)(?!\*\*)", r"**\1", text.replace(" ", ""))


def exact_spelling(text: str) -> object:
    """The plain spelling, and with it what that drops: where each word ends, and which are built-in constants."""
    plain = plain_spelling(text)
    if isinstance(plain, float) and math.isfinite(plain):
        return plain
    words = [
        word["number"] or "math." * bool(word["module"] and word["name"] in CONSTANTS) + word["name"]
        for word in NUMBER_OR_NAME.finditer(canonical_text(text))
    ]
    return [plain, "-" in canonical_text(text), words]


def is_ambiguous(text: str, scope: Mapping[str, Expr]) -> bool:
    """Whether the plain spelling of a valid expression also stands for another one, which has the better claim."""
    plain, text = plain_spelling(text), canonical_text(text)
    if isinstance(plain, float):
        return not math.isfinite(plain) and _shares_its_float(text, plain, scope)
    words = list(NUMBER_OR_NAME.finditer(text))
    for name in (word["name"] for word in words if word["module"]):
        if name in CONSTANTS and name in scope and not scope[name].is_constant(CONSTANTS[name]):
            return True
    return any(word[0] in KEYWORDS for word in words) and _readings(plain, {*scope, *CONSTANTS}) > 1


def _shares_its_float(text: str, value: float, scope: Mapping[str, Expr]) -> bool:
    """Python reads the names `Inf` and `infinity` as it does 1e999, and `-nan` as `nan`."""
    alike = [name for name in scope if repr(plain_spelling(name)) == repr(abs(value))]
    return bool(alike) and text.lstrip("+" if math.isnan(value) else "+-") != alike[0]


def _readings(text: str, names: set[str]) -> int:
    """In how many ways spaces can be put back between the words, as in `north` and `n or th`."""
    lengths = {len(word) for word in (*names, *FUNCTION_NAMES, *KEYWORDS)}
    # By position: the readings of the text so far that expect a value next, and those that expect an operator.
    before_value, after_value = [1] + [0] * len(text), [0] * (len(text) + 1)
    for at, character in enumerate(text):
        before, after = min(before_value[at], 2), min(after_value[at], 2)
        if not (before or after):
            continue
        if not (found := NUMBER_OR_NAME.match(text, at)):
            (after_value if character == ")" else before_value)[at + 1] += (
                before if character == "(" else before + after
            )
        elif found["number"]:
            after_value[found.end()] += before
        else:
            for word in {text[at : at + length] for length in lengths}:
                end = at + len(word)
                if word in KEYWORDS:
                    before_value[end] += before if word == "not" else after
                elif word in FUNCTION_NAMES and text.startswith("(", end):
                    before_value[end] += before
                elif word in names:
                    after_value[end] += before
    return after_value[-1]
