"""One HTML file with a table and figures, which needs no network and runs no script."""

import base64
import functools
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

import jinja2
from matplotlib.figure import Figure

from lazyloop.records.outputs import SIGNATURE, page_kind
from lazyloop.records.summaries import Row
from lazyloop.reporting.style import rendered
from lazyloop.version import __version__
from lazyloop_shared.basics.files import write_text


class Card(NamedTuple):
    """A headline figure."""

    heading: str
    colour: str
    figure: str
    unit: str
    lines: Sequence[str]
    status: str
    is_good: bool


class Figures(dict[str, Figure]):
    """Figures by name. Jupyter shows all of them."""

    def _repr_html_(self) -> str:
        return "".join(f'<p><img alt="{escape(name)}" src="{_address(figure)}"></p>' for name, figure in self.items())


def write_page(
    path: Path,
    command: str,
    title: str,
    columns: Sequence[str],
    rows: Sequence[Row],
    notes: Sequence[str],
    figures: Mapping[str, Figure],
    *,
    facts: Sequence[str] = (),
    warnings: Sequence[str] = (),
    cards: Sequence[Card] = (),
    captions: Mapping[str, str] | None = None,
    figures_before_table: int = 0,
) -> None:
    """`figures` and `captions` are by heading. A row whose label starts with a space belongs to the one above."""
    page_kind(command).check(path)
    pictures = [(heading, _address(figure), (captions or {}).get(heading)) for heading, figure in figures.items()]
    page = template().render(
        command=command,
        title=title,
        facts=facts,
        warnings=warnings,
        cards=cards,
        leading=pictures[:figures_before_table],
        columns=columns,
        rows=rows,
        notes=notes,
        following=pictures[figures_before_table:],
        signature=f"{SIGNATURE} {__version__}",
    )
    write_text(path, _tidied(page))


def _tidied(page: str) -> str:
    """A name that came from a file name may hold a lone surrogate, which UTF-8 cannot."""
    return page.encode(errors="replace").decode()


@functools.cache
def template() -> jinja2.Template:
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)
    return environment.from_string((Path(__file__).parent / "page.html").read_text(encoding="utf-8"))


def _address(figure: Figure) -> str:
    """As an image, an SVG keeps its ids and styles to itself."""
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg", text_as_text=True)).decode()
