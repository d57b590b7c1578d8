"""The entry point of the command."""

import gc
import os
import sys

_INTERRUPTED = 130
_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # imports make many, and next to no garbage
_OBJECTS_IN_A_BUILD = 250_000  # a small one then never collects; a service would pile up garbage


def main() -> None:
    try:
        sys.exit(_run())
    except KeyboardInterrupt:  # it may come during the imports
        sys.exit(_INTERRUPTED)


def _run() -> int:
    # Nothing here multiplies matrices, and starting those threads takes longer than a small build.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # looking for them reads every installed package's metadata
    gc.set_threshold(_OBJECTS_IN_A_BUILD if sys.argv[1:2] == ["build"] else _OBJECTS_BETWEEN_COLLECTIONS)
    from lazyloop.cli.app import run_command

    status = run_command(sys.argv[1:])
    gc.freeze()  # spares the search for cycles at exit
    return status


if __name__ == "__main__":
    main()
