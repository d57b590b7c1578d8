import itertools

from lazyloop_shared.protocol.retrying import Retries, backoff


def test_backoff_doubles_up_to_two_seconds():
    assert list(itertools.islice(backoff(), 7)) == [0.1, 0.2, 0.4, 0.8, 1.6, 2.0, 2.0]


def test_only_a_steady_connection_resets_the_wait():
    now = 0.0
    retries = Retries(lambda: now)

    def connection(seconds):
        nonlocal now
        retries.accepted()
        now += seconds
        return retries.failed(), retries.keeps_closing

    assert [connection(1) for _ in range(3)] == [(0.1, False), (0.2, False), (0.4, True)]
    assert retries.useless_for == 3
    retries.was_useful()
    assert connection(1) == (0.8, False)
    assert (connection(60), retries.useless_for) == ((0.1, False), 0)


def test_a_broker_that_is_down_is_not_taken_for_one_that_hangs_up():
    retries = Retries()
    assert [retries.failed() for _ in range(4)] == [0.1, 0.2, 0.4, 0.8] and not retries.keeps_closing
