"""A small problem file, and random damage to texts and documents."""

import copy

CART = """\
# Wärmetauscher
name = "Kühler"
cost = "1 + 0.05 * u**2"

[let]
m = 1.5
drag = "0.3 * sin(v)"

[states.x]
unit = "µm"
rate = "v"
range = [-2.5, 2.5]
cells = 16
target = [-0.7, 0.7]
start = -1.5

[states.v]
rate = "(u - drag) / m"
range = [-2, 2]
cells = 12
start = 0

[inputs.u]
values = [-1.5, 0, 1.5]

[sampling]
period = 0.05
"""

FRAGMENTS = [
    *"()[]{},.;:=+-*/^%<>!~@#&|\\'\"_ \t\n\r\0xveju019",
    *"−×²⁻½π“”φ٣\u0301\u00a0\ufeff\u2028😀",
    *("**", "//", " if ", " else ", " and ", " not ", " in ", "lambda", "np.", "min(", "sqrt(", "log(", "where("),
    *("1e308", "1e-320", "9" * 400, "0x1", "nan", "inf", "true", "1979-05-27", '"""', "(" * 300, "-" * 3000, ":="),
]
ODD_VALUES = [
    *(None, True, 0, 1, -1, 2, 0.5, 1e-300, -1e299, 1e299, 2**24, 10**400, float("nan"), float("inf")),
    *("", "x", "u", "1/0", "0/0", "1,5", "pi", "stay", "certified", "1e299 * x", "\ud800", "\0", "x" * 300),
    *([], [1], [0, 0], [1, 0], [0, 1e-280], [-1e299, 1e299], [1e15, 1e16], ["x", "pi"], [[0, 1]], [None, None]),
    *({}, [{}], [{"x": [0, 1]}], [{"x": [-9, 9]}], {"range": [0, 1]}, {"d": {"range": [0, 1]}}, {"": 1}, {"a.b": {}}),
]
KEYS = [
    *("version", "name", "goal", "cost", "avoid", "let", "states", "inputs", "disturbances", "events", "network"),
    *("published", "synthesis", "next", "periodic", "levels", "range", "values", "start", "target", "x", "if", ""),
]


def damaged_text(text, random):
    for _ in range(random.choice([1, 1, 2, 4])):
        at = random.randrange(len(text) + 1)
        copied = text[random.randrange(len(text) + 1) :][: random.randrange(20)]
        text = (
            text[:at] + random.choice([random.choice(FRAGMENTS)] * 3 + [copied, ""]) + text[at + random.randrange(3) :]
        )
    return text


def damaged_document(document, random):
    document = copy.deepcopy(document)
    for _ in range(random.choice([1, 1, 2])):
        place = document
        while (inner := [v for v in _items(place) if isinstance(v, dict | list) and v]) and random.random() < 0.8:
            place = random.choice(inner)
        if not place:
            continue
        key = random.choice(list(place)) if isinstance(place, dict) else random.randrange(len(place))
        if (chance := random.random()) < 0.1:
            del place[key]
        else:
            key = random.choice(KEYS) if chance < 0.35 and isinstance(place, dict) else key
            place[key] = copy.deepcopy(random.choice(ODD_VALUES))
    return document


def _items(place):
    return place.values() if isinstance(place, dict) else place
