"""How long work tells its caller how far it is."""

from collections.abc import Callable

Progress = Callable[[str, float], None]  # a stage's name, and the fraction of it that is done
# Its fraction is of all cells, and the stage ends when the stabilizable ones are done, so it may end early.
SOLVING = "solving the tables"


def silent(stage: str, fraction: float) -> None:
    pass
