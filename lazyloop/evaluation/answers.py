"""The controller's answers inside the loop kernel. Those that take a search are kept while there is room."""

from typing import NamedTuple

import numpy as np

from lazyloop_controller.native.closure import Closure, call_closure, close_over
from lazyloop_controller.native.kernel import onwards
from lazyloop_controller.service.attachments import write_attachment
from lazyloop_controller.tables.table import Tables
from lazyloop_shared.basics.arrays import Ints
from lazyloop_shared.policies.lookup import Question, place_of
from lazyloop_shared.policies.memory import NOTE_SIZE, Setup
from lazyloop_shared.policies.policy import Conduct, Policy
from lazyloop_shared.protocol.wire import MAX_COMMAND, attachment_room, payload_limit

STORE_ENTRIES = 1 << 23
_PLACES = 1 << 20
# The entries of a stored answer. The store's own first entry says where the next one goes.
_QUESTION, ATTACHED, NOTE = range(3)


class Answers(NamedTuple):
    entries: Ints
    layers: int
    attach: Closure  # the policy's, which takes `asked`, fills `data` and gives its length
    keeps: bool
    max_payload: int
    asked: Ints
    data: Ints
    places: Ints  # by a hash of the question, where its answer may be
    store: Ints
    full_at: int


def new_answers(tables: Tables, policy: Policy, setup: Setup, max_payload: int | None) -> tuple[Answers, object]:
    """For one thread, which must keep the second result."""
    limit, table = payload_limit(max_payload, policy.version), tables.consulted_by(policy.name)
    asked, data = np.zeros(len(Question._fields), np.int64), np.zeros(MAX_COMMAND, np.uint8)
    attach, arrays = close_over(
        write_attachment, policy.attach, table, policy.new_workspace(tables.problem), asked, data
    )
    answers = Answers(
        table.entries,
        table.layers,
        attach,
        policy.workspace is not None,
        min(limit, setup.payload or limit),
        asked,
        data,
        np.zeros(_PLACES, np.int32),
        np.zeros(STORE_ENTRIES + 2 * (NOTE + setup.note_size), np.int64),
        STORE_ENTRIES,
    )
    return answers, arrays


def entry_for(answers: Answers, cell: int, held: int) -> int:
    entry: int = answers.entries[place_of(answers.layers, cell, held)]
    return entry


def answer_to(answers: Answers, setup: Setup, conduct: Conduct, sequence: int, cell: int, held: int) -> Ints:
    """For a report whose entry is an input. It is valid until the next call."""
    store, entry = answers.store, entry_for(answers, cell, held)
    room = attachment_room(conduct.version, answers.max_payload, sequence, entry)
    question = (cell * setup.inputs + entry) * (MAX_COMMAND + 1) + room
    place = (question * 0x9E3779B1 >> 16) & (_PLACES - 1)
    if answers.keeps and answers.places[place] and store[answers.places[place] + _QUESTION] == question:
        return onwards(store, answers.places[place])
    if store[0] > answers.full_at:
        store[0] = 0
        for forgotten in range(_PLACES):
            answers.places[forgotten] = 0
    answer = onwards(store, store[0] + 1)
    answer[_QUESTION] = question
    asked = answers.asked
    asked[0], asked[1], asked[2], asked[3], asked[4] = cell, held, entry, room, setup.ahead
    answer[ATTACHED] = call_closure(answers.attach)
    conduct.unpack(setup, answers.data, answer[ATTACHED], onwards(answer, NOTE))
    if answers.keeps:
        answers.places[place] = store[0] + 1
        store[0] += NOTE + answer[NOTE + NOTE_SIZE]
    return answer
