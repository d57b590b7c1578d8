"""Progress on standard error: a bar in a terminal, and a line per stage elsewhere."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from lazyloop_shared.basics.progress import Progress


@contextmanager
def shown(tell: Callable[[str], None] | None = None) -> Iterator[Progress]:
    """`tell` takes the lines in place of standard error."""
    if not sys.stderr.isatty():
        seen: set[str] = set()

        def line(stage: str, fraction: float) -> None:
            if stage not in seen:
                seen.add(stage)
                if tell:
                    tell(stage)
                else:
                    print(f"{stage}...", file=sys.stderr, flush=True)

        yield line
        return
    from rich import progress as rich
    from rich.console import Console

    columns = rich.TextColumn("{task.description}", markup=False), rich.BarColumn(), rich.TaskProgressColumn()
    with rich.Progress(*columns, rich.TimeElapsedColumn(), console=Console(stderr=True), transient=True) as bars:
        tasks: dict[str, rich.TaskID] = {}

        def bar(stage: str, fraction: float) -> None:
            if stage not in tasks:
                tasks[stage] = bars.add_task(stage, total=1)
            bars.update(tasks[stage], completed=fraction)

        yield bar
