"""The embedded broker."""

from broker.embedded import LOOPBACK, serve
from lazyloop.processes import Pipe
from shared.asynchronous import run_async


def work(parent: Pipe) -> None:
    run_async(serve(LOOPBACK, 0, parent.closed, lambda port: parent.send(LOOPBACK, port)))
