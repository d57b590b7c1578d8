"""The product as pip installs it, away from the checkout."""

import json
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.support import ROOT, tool

USER_MODULES = ["controller", "shared", "broker", "plant_sim"]
SCRIPT = """
import json, sys
import controller, shared
import lazyloop
import broker, plant_sim

record = lazyloop.run("reactor", "lazy")
ours = [module.__file__ for name, module in sys.modules.items() if name.startswith("lazyloop")]
print(json.dumps([record.succeeded, [each.NAME for each in (controller, shared, broker, plant_sim)], ours]))
"""


def run(*command):
    env = {name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "PYTHONSAFEPATH")}
    done = subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("kind", ["wheel", "git"])
def test_an_installed_lazyloop_runs_beside_a_user_s_modules(kind, tmp_path):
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
        with zipfile.ZipFile(requirement) as wheel:
            top_level = {name.split("/")[0] for name in wheel.namelist()}
        assert {re.split("[-_]", name)[0] for name in top_level} == {"lazyloop"}, top_level
    else:
        git = [tool("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "test"]):
            run(*git, *step)
        requirement = f"git+{source.as_uri()}"
    run(python, "-m", "pip", "install", *offline, "--ignore-installed", requirement)
    shutil.rmtree(source)

    for name in USER_MODULES:
        Path(f"{name}.py").write_text(f"NAME = {name!r}")
    Path("script.py").write_text(SCRIPT)
    succeeded, theirs, ours = json.loads(run(python, "script.py"))
    assert succeeded and theirs == USER_MODULES
    assert ours and all(Path(file).is_relative_to(packages) for file in ours)

    summary = json.loads(run("env/bin/lazyloop", "run", "reactor", "--report", "--json"))
    assert [each["outcome"] for each in summary["runs"]] == ["reached"] * 4
    run("env/bin/lazyloop", "new", "mine")
    run("env/bin/lazyloop", "export", "reactor", "--format", "c")
