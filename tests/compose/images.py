"""Stand-ins for the official images, made of this machine's Debian packages. They are kept between runs."""

import hashlib
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.support import ROOT, tool

BASE = ["base-files", "coreutils", "dash", "libc-bin"]
MOSQUITTO_ENTRY_POINT = """#!/bin/sh
[ "$(id -u)" != 0 ] || chown -R mosquitto: /mosquitto
exec "$@"
"""


def output(*command, timeout=600, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, f"{command}\n{done.stdout[-4000:]}{done.stderr[-4000:]}"
    return done.stdout.strip()


def docker(*arguments, **options):
    return output(tool("docker"), *arguments, **options)


def image_id(tag):
    return docker("images", "--quiet", tag)


def stand_ins():
    """The variables that make docker-compose.yml use them."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = project["project"]["dependencies"] + project["build-system"]["requires"]
    with ThreadPoolExecutor() as pool:
        python, mosquitto = pool.submit(_image, _python, *requirements), pool.submit(_image, _mosquitto)
    return {"LAZYLOOP_PYTHON_IMAGE": python.result(), "LAZYLOOP_MOSQUITTO_IMAGE": mosquitto.result()}


def keep_layers(image):
    """Tag the newest image of lazyloop, so that the next run finds its dependencies installed."""
    tag = "lazyloop-stand-in:layers"
    before = image_id(tag)
    docker("tag", image, tag)
    if before and before != image_id(tag):
        subprocess.run([tool("docker"), "rmi", before], capture_output=True)  # fails if another run still uses it


def _python(root, *requirements):
    """Like python:3-slim: root, no entry point, and `python` and what pip installs in /usr/local.

    Unlike it, pip takes wheels from the image, since a build may have no network.
    """
    _unpack(root, "python3", "python3-pip", "passwd", "login", "libstdc++6", "tzdata")
    (root / "usr/local/bin").mkdir(parents=True, exist_ok=True)
    (root / "usr/local/bin/python").symlink_to("/usr/bin/python3")
    (marker,) = root.glob("usr/lib/python3*/EXTERNALLY-MANAGED")
    marker.unlink()
    target = ["--only-binary=:all:", f"--python-version={marker.parent.name.removeprefix('python')}"]
    output(sys.executable, "-m", "pip", "download", *target, "--dest", root / "wheels", *requirements)
    return ["ENV LANG=C.UTF-8 PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels", 'CMD ["python3"]']


def _mosquitto(root):
    """Like eclipse-mosquitto:2.0: the user mosquitto with id 1883, its folders, volumes, entry point and command."""
    _unpack(root, "mosquitto", "mosquitto-clients")
    _add_user(root, "mosquitto", 1883)
    for name in ("config", "data", "log"):
        (root / "mosquitto" / name).mkdir(parents=True)
    (root / "docker-entrypoint.sh").write_text(MOSQUITTO_ENTRY_POINT)
    (root / "docker-entrypoint.sh").chmod(0o755)
    return [
        'VOLUME ["/mosquitto/data", "/mosquitto/log"]',
        'ENTRYPOINT ["/docker-entrypoint.sh"]',
        'CMD ["/usr/sbin/mosquitto", "-c", "/mosquitto/config/mosquitto.conf"]',
    ]


def _image(fill, *arguments):
    """`fill` makes the files and returns the settings. The tag changes with this file and with the arguments."""
    recipe = hashlib.sha256(Path(__file__).read_bytes() + repr(arguments).encode()).hexdigest()[:12]
    tag = f"lazyloop-stand-in:{fill.__name__.strip('_')}-{recipe}"
    if not image_id(tag):
        with tempfile.TemporaryDirectory() as folder:
            root, archive = Path(folder, "root"), Path(folder, "root.tar")
            settings = ["ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin", *fill(root, *arguments)]
            unused = [f"--exclude=./usr/share/{name}" for name in ("doc", "locale", "man")]
            output("tar", "-C", root, "--owner=0", "--group=0", "--mode=a+rX", *unused, "-cf", archive, ".")
            docker("import", *(f"--change={setting}" for setting in settings), archive, tag)
    return tag


def _unpack(root, *packages):
    """With all that they depend on, from the mirror that apt knows. Not installing them saves minutes."""
    archives = root.parent / "archives"
    (archives / "partial").mkdir(parents=True)
    as_if_empty = ["Dir::State::status=/dev/null", f"Dir::Cache::archives={archives}", "Debug::NoLocking=1"]
    options = ["--yes", "--download-only", "--no-install-recommends", *(f"-o{option}" for option in as_if_empty)]
    output(tool("apt-get"), "install", *options, *BASE, *packages)
    for package in sorted(archives.glob("*.deb")):
        output(tool("dpkg-deb"), "--extract", package, root)
    _add_user(root, "root", 0)


def _add_user(root, name, number):
    for file, line in (("passwd", f"{name}:x:{number}:{number}::/:/bin/sh"), ("group", f"{name}:x:{number}:")):
        with (root / "etc" / file).open("a") as accounts:
            print(line, file=accounts)
