"""The embedded broker."""

from lazyloop.running.processes import Pipe
from lazyloop_broker.embedded import LOOPBACK, serve
from lazyloop_shared.basics.asynchronous import run_async


def work(parent: Pipe) -> None:
    run_async(serve(LOOPBACK, 0, parent.closed, lambda port: parent.send(LOOPBACK, port)))
