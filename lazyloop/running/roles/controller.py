"""A controller that belongs to one run."""

import logging
import sys

from lazyloop.running.processes import Pipe
from lazyloop_controller.service.connection import Service
from lazyloop_controller.service.inbox import Inbox
from lazyloop_controller.service.logic import Controller


def work(parent: Pipe) -> None:
    logging.getLogger("lazyloop_controller").setLevel(logging.ERROR)  # the plant reports a missing broker
    inbox = Inbox(Controller(*parent.receive()))
    (options,) = parent.receive()
    service = Service(inbox, options, parent.closed)
    # The plant cannot see this.
    service.on_hang_ups = lambda why: print(f"warning: for the controller, {why}.", file=sys.stderr)
    service.serve(on_ready=parent.send)
