import functools

import pytest

from tests.lazyloop.reporting import browser


@pytest.fixture(scope="module")  # no wider, since Playwright occupies this thread's event loop
def visit():
    with browser.chromium() as chromium:
        yield functools.partial(browser.visit, chromium)
