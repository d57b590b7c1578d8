"""The entry point of the command."""

import os
import sys


def main() -> None:
    # Users have their own controller.py and shared/, in the working folder or on PYTHONPATH.
    from lazyloop.shadowing import prefer_our_packages

    prefer_our_packages()
    # Nothing here multiplies matrices, and starting those threads takes longer than a small build.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from lazyloop.cli.app import run_command

    sys.exit(run_command(sys.argv[1:]))


if __name__ == "__main__":
    main()
