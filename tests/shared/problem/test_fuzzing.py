"""Damaged input is read, or refused with an InputError. LAZYLOOP_FUZZ=100 makes the run 100 times as long."""

import os
import pickle
import struct
import zlib
from pathlib import Path
from random import Random

import pytest

import lazyloop
from lazyloop_controller.storage.container import MAGIC, read_container, write_container
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.expressions.parser import parse
from lazyloop_shared.expressions.tree import variable
from tests.shared.problem.samples import CART, damaged_document, damaged_text

SCALE = int(os.environ.get("LAZYLOOP_FUZZ", 1))
pytestmark = pytest.mark.filterwarnings("error")


def fuzz(cases, attempt):
    """Both outcomes must occur, or the damage is too slight or too heavy to test anything."""
    refused = 0
    for seed in range(cases * SCALE):
        try:
            attempt(Random(seed))
        except InputError:
            refused += 1
        except Exception as error:
            error.add_note(f"with seed {seed}")
            raise
    assert 0 < refused < cases * SCALE


def use(problem):
    assert pickle.loads(pickle.dumps(problem)).fingerprint == problem.fingerprint


def test_expressions():
    texts = ["-x**2 + 3.5e-1 * sin(v) / (1 + u)", "max(x, 0, v) if 0 < x <= 1 and not u else np.atan2(x, v) % 2", "x"]
    scope = {name: variable(name) for name in "xvu"}
    fuzz(3000, lambda random: parse(damaged_text(random.choice(texts), random), scope))


def test_problem_files():
    def attempt(random):
        data = bytearray(damaged_text(CART, random).encode(random.choice(["utf-8", "utf-16", "cp1252"]), "replace"))
        if random.random() < 0.2:
            data[random.randrange(len(data))] = random.randrange(256)
        Path("p.toml").write_bytes(data)
        use(lazyloop.load("p.toml"))

    fuzz(500, attempt)


def test_documents():
    document = lazyloop.loads(CART).document | {"events": {"radius": 2}, "avoid": [{"x": [2, 2.1]}]}
    fuzz(700, lambda random: use(lazyloop.load(damaged_document(document, random))))


@pytest.fixture
def table_file():
    lazyloop.build(lazyloop.loads(CART), set={"states.v.cells": 6, "events.radius": 2}).save("good.llt")
    return Path("good.llt")


def use_tables():
    tables = lazyloop.build("t.llt")
    assert tables.summary()["cells"] == len(tables.stabilizable)
    for policy in tables.policies:
        assert tables.lookup(policy, tables.problem.start) in [None, *tables.problem.input_values]


def test_table_files_with_the_checksum_made_good(table_file):
    good = table_file.read_bytes()[:-4]
    header_end = 16 + struct.unpack_from("<I", good, 12)[0]

    def attempt(random):
        data = bytearray(good)
        for _ in range(random.choice([1, 1, 3])):
            at = random.randrange(len(MAGIC), random.choice([header_end, len(good)]))
            data[at] = random.choice([random.randrange(256), random.choice(b"0123456789-.,[]"), 255])
        data = data[: random.choice([len(data)] * 9 + [random.randrange(len(MAGIC), len(data))])]
        Path("t.llt").write_bytes(data + struct.pack("<I", zlib.crc32(data)))
        use_tables()

    fuzz(400, attempt)


def test_table_files_with_odd_contents(table_file):
    content, good = read_container(table_file)

    def attempt(random):
        arrays, name = dict(good), random.choice(list(good))
        odd = [good[name][:-1], good[name][None], good[name].sum()[...], good[name][::-1]]
        arrays[name] = random.choice([*odd, good[name].clip(-9, 99).astype(random.choice(["i1", "u1", "i8", "f8"]))])
        try:
            parts = random.choice([(content, arrays), (damaged_document(content, random), good)])
            write_container(Path("t.llt"), *parts)
        except ValueError:  # a NaN, which the writer refuses
            return
        use_tables()

    fuzz(300, attempt)
