"""What a policy attaches to its commands, for a running controller."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from lazyloop_controller.native.kernel import interpreted, prepared
from lazyloop_controller.tables.table import Tables
from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.lookup import Lookup, Question
from lazyloop_shared.policies.policy import Policy, attach_nothing
from lazyloop_shared.protocol.wire import MAX_COMMAND

_CACHED_BYTES = 16 << 20
_ENTRY_BYTES = 256  # what Python needs to remember one, beside its bytes


class Attachments:
    """Those that take a search are compiled, and the recent ones are remembered."""

    def __init__(self, tables: Tables, policy: Policy, max_payload: int) -> None:
        self._asked, self._data = np.zeros(len(Question._fields), np.int64), np.zeros(MAX_COMMAND, np.uint8)
        self._searches, self._attaches = policy.workspace is not None, policy.attach is not attach_nothing
        workspace = policy.new_workspace(tables.problem)
        args = policy.attach, tables.consulted_by(policy.name), workspace, self._asked, self._data
        # Any compiling happens now, and not while a plant waits.
        self._write = (
            prepared(write_attachment, *args)
            if self._searches
            else functools.partial(interpreted(write_attachment), *args)
        )
        self._remembered = functools.lru_cache(_CACHED_BYTES // (_ENTRY_BYTES + max_payload // 2))(self._make)

    def of(self, cell: int, held: int, input_index: int, room: int, ahead: int) -> bytes:
        if not self._attaches:
            return b""
        return self._remembered(cell, input_index if self._searches else held, input_index, room, ahead)

    def _make(self, *question: int) -> bytes:
        self._asked[:] = question
        return self._data[: self._write()].tobytes()


def write_attachment(attach: Callable[..., int], table: Lookup, workspace: Any, asked: Ints, data: Ints) -> int:
    """For the Question in `asked`."""
    return attach(table, workspace, Question(asked[0], asked[1], asked[2], asked[3], asked[4]), data)
