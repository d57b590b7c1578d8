import pickle
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest

import lazyloop
from lazyloop_controller.storage.container import read_container, write_container
from tests import support
from tests.shared.problem.samples import CART

FILE = Path("t.llt")


@pytest.fixture
def tables():
    built = lazyloop.build(lazyloop.loads(CART), set={"events.radius": 4})
    built.save(FILE)
    return built


def refusal(data=None):
    if data is not None:
        FILE.write_bytes(data)
    with pytest.raises(lazyloop.InputError, match=r"^t\.llt: ") as caught:
        lazyloop.build(FILE)
    return str(caught.value)


def sealed(data):
    return data + struct.pack("<I", zlib.crc32(data))


def test_a_round_trip_keeps_everything(tables):
    loaded = lazyloop.build(FILE)
    assert loaded.summary() == tables.summary()
    assert loaded.packed()[0] == tables.packed()[0]
    for name, array in tables.packed()[1].items():
        np.testing.assert_array_equal(loaded.packed()[1][name], array, strict=True)
    loaded.save("again.llt")
    assert Path("again.llt").read_bytes() == FILE.read_bytes()


def test_its_tables_serve_another_start_but_not_another_plant(tables):
    content, arrays = read_container(FILE)
    write_container(FILE, content | {"transitions": 7}, arrays)  # a mark that no build would make
    assert lazyloop.build(FILE, set={"states.x.start": 1}).transitions == 7
    assert lazyloop.build(FILE, set={"m": 2}).transitions != 7


def test_a_flipped_bit_is_noticed_anywhere(tables):
    good = FILE.read_bytes()
    for at in [*range(24), *range(24, len(good), 211), len(good) - 1]:
        assert "damaged" in refusal(good[:at] + bytes([good[at] ^ 1 << at % 8]) + good[at + 1 :])


def test_a_cut_off_file_is_noticed_at_any_length(tables):
    good = FILE.read_bytes()
    for length in [*range(2, 30), *range(30, len(good), 211), len(good) - 1]:
        assert "cut off" in refusal(good[:length])


def test_a_file_that_was_copied_as_text_is_noticed(tables):
    assert "damaged" in refusal(FILE.read_bytes().replace(b"\n", b"\r\n"))


def test_a_newer_version_is_refused(tables):
    good = FILE.read_bytes()
    assert "version 3; this lazyloop reads up to 2. Upgrade" in refusal(
        sealed(good[:8] + struct.pack("<I", 3) + good[12:-4])
    )


@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("lazy.inputs", lambda array: array + 5),
        ("ordinary.inputs", lambda array: array[:-1]),
        ("ordinary.value", lambda array: np.zeros(array.shape, np.int8)),
        ("moves.offsets", lambda array: array + 100),
        ("moves.offsets", lambda array: array - 100),
        ("moves.rows", lambda array: array + 1),
        ("moves.lists", lambda array: array + 1),
        ("moves.first", lambda array: array[::-1]),
    ],
)
def test_arrays_that_do_not_fit_are_refused_despite_a_good_checksum(tables, name, spoil):
    content, arrays = read_container(FILE)
    write_container(FILE, content, {**arrays, name: spoil(arrays[name])})
    assert "do not fit" in refusal()


@pytest.mark.parametrize(("name", "spoil"), [("moves.cells", lambda a: a + 1000), ("moves.first", lambda a: a[::-1])])
def test_the_moves_of_version_1_are_checked_too(name, spoil):
    content, arrays = read_container(support.ROOT / "tests" / "data" / "version-1" / "tables.llt")
    write_container(FILE, content, {**arrays, name: spoil(arrays[name])})
    assert "do not fit" in refusal()


class Touch:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(tables):
    assert "bad type" in refusal(sealed(FILE.read_bytes()[:-4].replace(b'"<f8"', b'"|O8"')))
    refusal(pickle.dumps(Touch()))
    assert not Path("unpickled").exists()


def test_build_never_writes_tables_over_a_problem_file():
    Path("p.toml").write_text(CART, encoding="utf-8")
    assert "not a table file" in support.lazyloop("build", "p.toml", "-o", "p.toml", status=2).stderr
    assert Path("p.toml").read_text(encoding="utf-8") == CART
