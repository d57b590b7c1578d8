"""The entry point of the command."""

import os
import sys

_INTERRUPTED = 130


def main() -> None:
    try:
        sys.exit(_run())
    except KeyboardInterrupt:  # it may come during the imports
        sys.exit(_INTERRUPTED)


def _run() -> int:
    # Nothing here multiplies matrices, and starting those threads takes longer than a small build.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from lazyloop.cli.app import run_command

    return run_command(sys.argv[1:])


if __name__ == "__main__":
    main()
