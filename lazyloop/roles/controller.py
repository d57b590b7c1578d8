"""A controller that belongs to one run."""

import logging

from controller.inbox import Inbox
from controller.logic import Controller
from controller.service import Service
from lazyloop.processes import Pipe


def work(parent: Pipe) -> None:
    logging.getLogger("controller.service").setLevel(logging.ERROR)  # the plant reports a missing broker
    inbox = Inbox(Controller(*parent.receive()))
    (options,) = parent.receive()
    Service(inbox, options, parent.closed).serve(on_ready=parent.send)
