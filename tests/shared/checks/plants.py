"""Plants that try the checks, as documents."""


def plant(states, inputs, period, radius=1, substeps=5, law="rate", **more):
    """Each state is (law, low, high, cells, target)."""
    sections = {
        name: {law: text, "range": [low, high], "cells": cells, "start": low, "target": target}
        for name, (text, low, high, cells, target) in states.items()
    }
    sampling, events = {"period": period, "substeps": substeps}, {"radius": radius}
    return {"states": sections, "inputs": {"u": {"values": inputs}}, "sampling": sampling, "events": events, **more}


def resonator(frequency, period, radius, substeps):
    x, v = f"{frequency} * v", f"u - {frequency} * (x + 0.002 * v)"
    states = {"x": (x, -1, 1, 40, [-0.2, 0.2]), "v": (v, -1, 1, 40, [-0.2, 0.2])}
    return plant(states, [-0.5, 0, 0.5], period, radius, substeps)


def lagging(speed):
    states = {"x": ("i", -1, 1, 30, [-0.2, 0.2]), "i": (f"(u - i) * {speed}", -2, 2, 10, None)}
    return plant(states, [-1, 0, 1], 0.05, 4)


def turning(rate, length, **more):
    document = plant({"th": ("w", 0, length, 36, None), "w": (rate, -2, 2, 20, [-0.5, 0.5])}, [-3, 0, 3], 0.02, **more)
    document["states"]["th"] |= {"periodic": True, "start": 1}
    return document


# A stirred tank with an Arrhenius reaction; the numbers are APMonitor's.
STIRRED_TANK = plant(
    {
        "Ca": ("1 - Ca - r", 0, 1, 100, [0.45, 0.55]),
        "T": ("350 - T + 5e4 / 239 * r + 5e4 / 23900 * (u - T)", 300, 500, 200, [346, 354]),
    },
    list(range(250, 351, 10)),
    0.02,
    5,
    let={"r": "7.2e10 * exp(-8750 / T) * Ca"},
)
# A DC motor; the numbers are from Control Tutorials for MATLAB and Simulink.
MOTOR = plant(
    {
        "w": ("(0.0274 * i - 3.5077e-6 * w) / 3.2284e-6", -50, 450, 100, [280, 320]),
        "i": ("(u - 4 * i - 0.0274 * w) / 2.75e-6", -7, 7, 28, None),
    },
    [-12, -6, 0, 6, 12],
    0.001,
)
