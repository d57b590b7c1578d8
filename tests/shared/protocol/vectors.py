"""The test vectors of the protocol's pages."""

import json

from lazyloop_shared.protocol import wire
from tests.support import ROOT


def vectors(heading, page="protocol.md"):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    section = text.split(f"### {heading}\n")[1].split("\n### ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("|")][2:]
    assert rows
    return [[cell.strip(" `") for cell in row] for row in rows]


def message_vectors(heading, page="protocol.md"):
    for kind, text, data in vectors(heading, page):
        fields = json.loads(text)
        if kind == "command":
            fields[2:] = map(bytes.fromhex, fields[2:])
        yield kind, getattr(wire, kind.title())(*fields), bytes.fromhex(data)
