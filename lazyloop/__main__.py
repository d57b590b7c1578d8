"""The entry point of the command."""

import gc
import os
import sys

_INTERRUPTED = 130
_OBJECTS_BEFORE_COLLECTING = 250_000  # imports make many, and next to no garbage
_OBJECTS_BETWEEN_COLLECTIONS = 20_000


def main() -> None:
    try:
        sys.exit(_run())
    except KeyboardInterrupt:  # it may come during the imports
        sys.exit(_INTERRUPTED)


def _run() -> int:
    # Nothing here multiplies matrices, and starting those threads takes longer than a small build.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them reads every installed package's metadata
    gc.set_threshold(_OBJECTS_BEFORE_COLLECTING)
    gc.callbacks.append(_collect_as_usual)
    from lazyloop.cli.app import run_command

    status = run_command(sys.argv[1:])
    gc.freeze()  # spares the search for cycles at exit
    return status


def _collect_as_usual(*_: object) -> None:
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    gc.callbacks.remove(_collect_as_usual)  # Ctrl-C would be lost if it struck inside a callback


if __name__ == "__main__":
    main()
