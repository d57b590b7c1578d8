"""Pages in the system's Chromium, headless and without a network."""

from contextlib import contextmanager
from typing import NamedTuple

from playwright.sync_api import Page, sync_playwright

from tests.support import tool

_FACTS = """({
    title: document.title,
    text: document.body.innerText,
    scripts: document.scripts.length,
    images: [...document.images].map(image => image.naturalWidth),
    overflows: document.documentElement.scrollWidth > innerWidth,
})"""
_OFFLINE = ["--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]


class Visit(NamedTuple):
    page: Page
    complaints: list  # whatever reached the console
    requests: list  # for anything that is not in the file

    def facts(self):
        return self.page.evaluate(_FACTS)


@contextmanager
def chromium():
    with (
        sync_playwright() as playwright,
        playwright.chromium.launch(executable_path=tool("chromium"), args=_OFFLINE) as browser,
    ):
        yield browser


def visit(browser, path, width=1000):
    page, address = browser.new_page(viewport={"width": width, "height": 900}), path.resolve().as_uri()
    seen = Visit(page, [], [])

    def note(request):
        if request.url != address and not request.url.startswith("data:"):
            seen.requests.append(request.url)

    page.set_default_timeout(120_000)
    page.on("console", lambda message: seen.complaints.append(message.text))
    page.on("pageerror", lambda error: seen.complaints.append(error.message))
    page.on("request", note)
    page.goto(address)
    return seen
