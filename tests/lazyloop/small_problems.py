"""Problems that build in a moment, for the tests of records, reports and sweeps."""

import json


def room(name="room", state="T", unit="°C", **more):
    """One state, to be heated into a band."""
    rate = f"-leak * ({state} - 10) + heat"
    return {
        "name": name,
        "cost": "1 + 0.2 * heat",
        "let": {"leak": 0.05},
        "states": {
            state: {"unit": unit, "rate": rate, "range": [10, 30], "cells": 80, "target": [20.5, 22], "start": 12}
        },
        "inputs": {"heat": {"unit": "kW", "range": [0, 1], "levels": 5}},
        "sampling": {"period": 0.2},
        **more,
    }


def walker(count, **more):
    """`count` states with an input each. The first is periodic, and its shortest way passes the axis's end."""
    states = {
        f"x{i}": {"next": f"x{i} + u{i}", "range": [0, 8], "cells": 8, "target": [5, 7], "start": 0.5}
        for i in range(count)
    }
    states["x0"]["periodic"] = True
    return {
        "name": "walker",
        "states": states,
        "inputs": {f"u{i}": {"values": [-1, 0, 1]} for i in range(count)},
        "sampling": {"period": 1},
        "events": {"radius": 0},
        "synthesis": {"samples": 1},
        **more,
    }


def write_toml(path, document):
    def text(value):
        if isinstance(value, dict):
            return "{" + ", ".join(f'"{key}" = {text(item)}' for key, item in value.items()) + "}"
        return json.dumps(value)

    path.write_text("".join(f"{key} = {text(value)}\n" for key, value in document.items()))
    return path
