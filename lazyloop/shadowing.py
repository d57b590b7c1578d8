"""Our packages have common names, which a user's own modules may have too."""

import importlib.util
import sys
from pathlib import Path

_ROOT = Path(__file__).resolve().parent.parent
_PACKAGES = ("shared", "controller", "plant_sim", "broker")


def prefer_our_packages() -> None:
    """For processes that are ours alone. The packages are imported now; the search path stays as it was."""
    sys.path.insert(0, str(_ROOT))
    for name in _PACKAGES:
        importlib.import_module(name)
    del sys.path[0]


def refuse_shadows() -> None:
    for name in _PACKAGES[:-1]:  # only a child process imports the broker
        spec = importlib.util.find_spec(name)
        if spec and spec.origin and Path(spec.origin).resolve() != _ROOT / name / "__init__.py":
            raise ImportError(
                f"{spec.origin} hides lazyloop's own package {name!r}. Rename it, or start Python with -P or "
                "from another folder. The `lazyloop` command is not affected."
            )
