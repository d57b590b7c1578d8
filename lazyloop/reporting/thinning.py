"""Long runs cut down to what a picture can show, so that a report stays small and quick."""

import numpy as np

from lazyloop_shared.basics.arrays import Floats, Ints

PLACES = 800  # across a panel
_MOST_STROKES = 4000


def extremes(values: Floats) -> Ints:
    """The samples to draw of a series: its ends, and the least and the greatest of each stretch."""
    if len(values) <= 2 * PLACES:
        return np.arange(len(values))
    length = -(-len(values) // PLACES)
    stretches = np.pad(values, (0, -len(values) % length), "edge").reshape(-1, length)
    firsts = length * np.arange(len(stretches))
    picked = np.concatenate([[0, len(values) - 1], firsts + stretches.argmin(1), firsts + stretches.argmax(1)])
    return np.unique(picked.clip(max=len(values) - 1))


def apart(times: Floats, end: float) -> Floats:
    """One of the times in each place from 0 to `end`."""
    return times[np.unique(np.floor(times * (PLACES / end)), return_index=True)[1]]


def evenly(count: int, most: int) -> Ints:
    """At most `most` of `count` indices, with both ends."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(np.int64)


def visible_moves(points: Floats, spans: Floats) -> Floats:
    """A path without the points that lie in the same place as the one before."""
    places = np.floor(points * (PLACES / spans))
    moved = np.r_[True, (places[1:] != places[:-1]).any(axis=1)]
    moved[-1] = True
    kept: Floats = points[moved]
    return kept


def distinct_strokes(points: Floats, spans: Floats) -> Floats:
    """A long path as separate strokes, with NaN between: none twice, and of too many an even choice."""
    if len(points) <= _MOST_STROKES:
        return points
    strokes = np.hstack([points[:-1], points[1:]])
    strokes = strokes[np.isfinite(strokes).all(axis=1)]
    places = np.floor(strokes * np.tile(PLACES / spans, 2))
    firsts = np.sort(np.unique(places, axis=0, return_index=True)[1])
    strokes = strokes[firsts[evenly(len(firsts), _MOST_STROKES)]]
    return np.pad(strokes, ((0, 0), (0, 2)), constant_values=np.nan).reshape(-1, 2)
