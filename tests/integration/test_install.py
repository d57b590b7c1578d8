"""The product as pip installs it, away from the checkout."""

import json
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from tests.support import ROOT, tool


def run(*command):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_lazyloop_runs_beside_a_user_s_controller(kind, tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "runs", "reports", "tests"))
    # Dependencies come from this environment's folder, whose link to the checkout is not followed.
    venv.create("env", symlinks=True)
    python = tmp_path / "env/bin/python"
    packages = Path(run(python, "-c", "import sysconfig; print(sysconfig.get_path('purelib'))").strip())
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    offline = ["--no-deps", "--no-build-isolation", "--no-index", "--quiet"]
    if kind == "wheel":
        run(sys.executable, "-m", "pip", "wheel", *offline, "--wheel-dir", "dist", source)
        (requirement,) = Path("dist").glob("*.whl")
    else:
        git = [tool("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
            run(*git, *step)
        requirement = f"git+{source.as_uri()}"
    run(python, "-m", "pip", "install", *offline, "--ignore-installed", requirement)
    shutil.rmtree(source)
    assert run(python, "-c", "import lazyloop; print(lazyloop.__file__)").startswith(str(packages))

    Path("controller.py").write_text("raise SystemExit('the wrong controller')")
    summary = json.loads(run("env/bin/lazyloop", "run", "reactor", "--report", "--json"))
    assert [each["outcome"] for each in summary["runs"]] == ["reached"] * 4
    run("env/bin/lazyloop", "new", "mine")
    run("env/bin/lazyloop", "export", "reactor", "--format", "c")
