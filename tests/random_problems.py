"""Seeded random expressions and plants, which between them use every feature of a problem file."""

import random

_SMOOTH = [
    "sin({a})",
    "cos({a} + {b})",
    "sin(2 * {a}) * cos({a})",
    "{a} * {b}",
    "{a}**2",
    "{a} - {b}",
    "tanh(3 * {a})",
    "atan({a} * {b})",
    "exp(-({a})**2)",
    "log(1.5 + ({a})**2)",
    "sqrt(1 + ({a})**2)",
    "{a} / (2 + cos({b}))",
    "tan(0.7 * sin({a}))",
    "asin(0.8 * sin({a}))",
    "acos(0.8 * tanh({a}))",
    "sinh(sin({a}))",
    "cosh(sin({a}))",
    "(2 + sin({a}))**(0.3 * cos({b}))",
    "abs({a})",
    "min({a}, {b})",
    "clip({a}, -0.3, 0.4)",
    "atan2({a}, 2 + sin({b}))",
]
_JUMPY = [
    "({a} if {b} > 0.13 else -0.5)",
    "sign({a} - 0.21)",
    "floor(1.7 * {a} + 0.11) / 2",
    "(0.5 if -0.4 < {a} <= 0.57 and not {b} > 0.61 else {b})",
    "atan2({a} + 0.013, {b} - 0.017)",
]


def random_expression(rng, names, depth=2, jumps=True):
    if depth == 0:
        return rng.choice(names)
    parts = {key: f"({random_expression(rng, names, rng.randrange(depth), jumps)})" for key in "ab"}
    return rng.choice(_SMOOTH + _JUMPY * jumps).format(**parts)


def random_problem(seed, *, jumps=True, goal=None, method="sampled"):
    """Each state has an input that is strong enough to steer it, so that much of the grid is stabilizable."""
    rng = random.Random(seed)
    count = [2, 1, 2, 3][seed % 4]
    names = [f"x{i}" for i in range(count)]
    discrete, disturbed = seed % 5 == 3, seed % 3 == 1
    period, cells = rng.choice([0.05, 0.11]), {1: 61, 2: 21, 3: 9}[count]
    # With few names in use, some axes are shift-invariant, and rows of cells share their trajectories.
    used = names if seed % 2 else names[-1:]
    states = {}
    for i, name in enumerate(names):
        rate = f"u{i} + 0.2 * {random_expression(rng, used, jumps=jumps)}" + " + wind" * disturbed
        if i == 0 and count > 1 and seed % 6 == 2:
            rate = "u0"  # exactly still under one input
        law = {"next": f"{name} + {period} * ({rate})"} if discrete else {"rate": rate}
        periodic = name not in used and rng.random() < 0.5
        states[name] = {
            **law,
            "range": [-1, 1],
            "cells": cells,
            "target": [-0.4, 0.4],
            "start": 0.6,
            "periodic": periodic,
        }
    return {
        "goal": goal or ["reach", "reach", "reach-and-stay", "reach", "stay", "reach", "reach"][seed % 7],
        "cost": f"1 + u0**2 + {used[0]}**2",
        "avoid": [{name: [-0.75, -0.6] for name in names}] if rng.random() < 0.5 else [],
        "states": states,
        "inputs": {f"u{i}": {"values": [-1.3, 0, 1.3]} for i in range(count)},
        "disturbances": {"wind": {"range": [-0.1, 0.15]}} if disturbed else {},
        "sampling": {"period": period, "substeps": rng.choice([1, 2])},
        "events": {"radius": rng.choice([1, 2.5, 3] if count < 3 else [1, 2]), "max_steps": 25},
        "network": {"max_delay": 2 if seed % 8 == 5 or seed % 12 == 6 else 0},
        "synthesis": {"method": method, "samples": 3 if count < 3 else 2, "weight": rng.choice([0.5, 0.9, 1])},
    }
