import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lazyloop_shared.protocol.region import (
    EXTENT_ORDER,
    STEP_ORDER,
    code_length,
    contains,
    decode_region,
    encode_region,
    zigzag,
)


@st.composite
def regions(draw):
    shape = draw(st.lists(st.sampled_from([1, 2, 7, 64, 1000, 2**24]), min_size=1, max_size=5))
    spans = [st.lists(st.integers(0, cells - 1), min_size=2, max_size=2).map(sorted).map(tuple) for cells in shape]
    return shape, draw(st.lists(st.tuples(*spans).map(list), max_size=8))


@given(regions())
def test_a_region_survives_the_round_trip(drawn):
    shape, region = drawn
    assert decode_region(encode_region(region), shape) == region


@given(regions())
def test_code_lengths_add_up_to_the_encoding(drawn):
    """The controller cuts regions by this sum, without encoding them."""
    shape, region = drawn
    bits = sum(
        code_length(zigzag(first - previous), STEP_ORDER) + code_length(last - first, EXTENT_ORDER)
        for before, box in itertools.pairwise([[(0, 0)] * len(shape), *region])
        for (previous, _), (first, last) in zip(before, box, strict=True)
    )
    assert len(encode_region(region)) == (bits + 7) // 8


@given(regions())
def test_a_cut_off_region_is_refused_or_has_only_its_first_boxes(drawn):
    shape, region = drawn
    data = encode_region(region)
    for length in range(len(data)):
        try:
            boxes = decode_region(data[:length], shape)
        except ValueError:
            continue
        assert boxes == region[: len(boxes)]


def test_any_two_bytes_are_refused_or_are_the_one_encoding_of_boxes_in_the_grid():
    accepted = 0
    for data in map(bytes, itertools.product(range(256), repeat=2)):
        try:
            region = decode_region(data, (5, 3))
        except ValueError:
            continue
        accepted += 1
        assert all(0 <= a <= b < 5 and 0 <= c <= d < 3 for (a, b), (c, d) in region)
        assert encode_region(region).ljust(2, b"\0") == data
    assert accepted > 50


@pytest.mark.parametrize("box", [[(0, 5), (0, 0)], [(0, 0), (3, 3)], [(-1, 0), (0, 0)]])
def test_a_box_that_leaves_the_grid_is_refused(box):
    with pytest.raises(ValueError, match="leaves the grid"):
        decode_region(encode_region([box]), (5, 3))


def test_a_region_contains_its_boxes_with_their_faces():
    region = [[(1, 2), (0, 0)], [(2, 2), (0, 1)]]
    inside = {cell for cell in itertools.product(range(4), repeat=2) if contains(region, cell)}
    assert inside == {(1, 0), (2, 0), (2, 1)}
    assert not contains([], (0, 0))
