"""What all figures share: colours, the layout, safe text and saving."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from lazyloop.records.outputs import FIGURE, SIGNATURE
from lazyloop_shared.basics.errors import InputError
from lazyloop_shared.basics.files import replacing
from lazyloop_shared.policies.policy import Look as Look
from lazyloop_shared.policies.registry import POLICIES

FORMATS = ("png", "svg", "pdf")
WIDTH = 9.0  # inches
INK, MUTED, FAINT = "#1f2933", "#616e7c", "#e4e7eb"
UPLINK, DOWNLINK = "#3e4c59", "#e69f00"
_LONGEST_LABEL = 48


class _Looks:
    """Each policy's look, by its name."""

    def __getitem__(self, policy: str) -> Look:
        return POLICIES[policy].look


LOOKS = _Looks()

_STYLED_GROUPS = (
    "axes",
    "figure",
    "font",
    "grid",
    "hatch",
    "image",
    "legend",
    "lines",
    "patch",
    "text",
    "xtick",
    "ytick",
)
_SETTINGS: Any = {
    **{key: value for key, value in matplotlib.rcParamsDefault.items() if key.split(".")[0] in _STYLED_GROUPS},
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), INK),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), MUTED),
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,  # fixed, because finding room for a title measures every tick
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "grid.color": FAINT,
    "hatch.linewidth": 0.6,
    "legend.frameon": False,
    "legend.columnspacing": 1.4,
    "legend.handletextpad": 0.5,
    "lines.markersize": 4.5,
}


@contextmanager
def styled() -> Iterator[None]:
    """Our settings in place of the user's, within a block or a decorated function only."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


class _StyledFigure(Figure):
    def draw(self, renderer: RendererBase) -> None:
        with styled():  # ticks are made while drawing
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        """Jupyter shows a plain figure only after pyplot was imported."""
        return rendered(self, "png", dpi=100)


def new_figure(
    rows: int = 1,
    columns: int = 1,
    *,
    height: float = 3.0,
    width: float = WIDTH,
    left: float = 0.9,
    right: float = 0.25,
    top: float = 0.45,
    gaps: tuple[float, float] = (0.9, 0.7),
    share_x: bool = False,
) -> tuple[Figure, list[Axes]]:
    """A figure and its panels, row by row. `height` is one panel's, and `gaps` lie between columns and rows.

    All lengths are inches. They are fixed because a layout engine would draw everything twice.
    """
    bottom = 0.55
    full_height = top + rows * height + (rows - 1) * gaps[1] + bottom
    panel_width = (width - left - right - (columns - 1) * gaps[0]) / columns
    with styled():
        figure = _StyledFigure(figsize=(width, full_height))
        layout = {
            "left": left / width,
            "right": 1 - right / width,
            "bottom": bottom / full_height,
            "top": 1 - top / full_height,
            "wspace": gaps[0] / panel_width,
            "hspace": gaps[1] / height,
        }
        panels = figure.subplots(rows, columns, sharex=share_x, squeeze=False, gridspec_kw=layout)
    return figure, list(panels.flat)


def plain(text: str) -> str:
    """Users' text as a label that is neither read as a formula nor left out of a legend."""
    text = "".join(c if c.isprintable() else " " for c in text)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + text.replace("$", r"\$")


def key(label: str, marker: str, color: str = INK, **more: Any) -> Line2D:
    """A legend's entry for a marker."""
    return Line2D([], [], label=label, marker=marker, color=color, linestyle="", **more)


def policy_keys(policies: Sequence[str]) -> list[Artist]:
    return [Line2D([], [], label=policy, **LOOKS[policy]._asdict()) for policy in policies]


def add_legend(figure: Figure, handles: Sequence[Artist], columns: int | None = None, row: int = 0) -> None:
    """Above the panels. A second `row` needs a `top` of 0.65 inches."""
    anchor = (0.5, 1 - 0.22 * row / figure.get_figheight())
    with styled():
        figure.legend(handles=handles, loc="upper center", bbox_to_anchor=anchor, ncols=columns or len(handles))


def rendered(figure: Figure, kind: str, dpi: float = 200, text_as_text: bool = False) -> bytes:
    """With `text_as_text` an SVG is small and quick, and its viewer supplies letters that our font lacks."""
    settings: Any = {"svg.fonttype": "none" if text_as_text else "path", "svg.hashsalt": "lazyloop", "pdf.fonttype": 42}
    metadata = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind, {}) | {"Creator": SIGNATURE}
    buffer = io.BytesIO()
    with styled(), matplotlib.rc_context(settings | {"savefig.bbox": None, "savefig.transparent": False}):
        figure.savefig(buffer, format=kind, dpi=dpi, facecolor="white", metadata=metadata)
    return buffer.getvalue()


def checked_format(kind: str) -> str:
    if (known := kind.lower().removeprefix(".")) not in FORMATS:
        raise InputError(f"a figure's format must be png, svg or pdf, not {kind!r}.")
    return known


def save_figure(figure: Figure, path: Path) -> None:
    """Atomically, in the format that the path's ending names."""
    FIGURE.check(path)
    content = rendered(figure, checked_format(path.suffix))
    with replacing(path) as scratch:
        scratch.write_bytes(content)
