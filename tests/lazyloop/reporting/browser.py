"""Headless Chromium, driven through the DevTools protocol on a pipe."""

import json
import os
import select
import subprocess
from typing import NamedTuple

from tests.support import tool

_FACTS = """({
    title: document.title,
    text: document.body.innerText,
    scripts: document.scripts.length,
    images: [...document.images].map(image => image.naturalWidth),
    overflows: document.documentElement.scrollWidth > innerWidth,
})"""


class Visit(NamedTuple):
    complaints: list  # whatever reached the console
    requests: list  # for anything that is not in the file
    page: dict


class Browser:
    def __init__(self, profile):
        flags = ["--headless", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--remote-debugging-pipe"]
        offline = ["--disable-background-networking", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND"]
        # Chromium talks on the descriptors 3 and 4.
        shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
        command = [*shell, tool("chromium"), *flags, *offline, f"--user-data-dir={profile}"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0)
        self._unread, self._events, self._calls = b"", [], 0

    def visit(self, path):
        target = self._call("Target.createTarget", url="about:blank")["targetId"]
        session = self._call("Target.attachToTarget", targetId=target, flatten=True)["sessionId"]
        for domain in ("Log", "Network", "Page", "Runtime"):
            self._call(f"{domain}.enable", session)
        self._call("Page.setLifecycleEventsEnabled", session, enabled=True)
        self._events.clear()
        address = path.resolve().as_uri()
        loader = self._call("Page.navigate", session, url=address)["loaderId"]
        while not any((e["name"], e["loaderId"]) == ("load", loader) for e in self._seen("Page.lifecycleEvent")):
            self._read()
        page = self._call("Runtime.evaluate", session, expression=_FACTS, returnByValue=True)["result"]["value"]
        complaints = self._seen("Log.entryAdded", "Runtime.exceptionThrown", "Runtime.consoleAPICalled")
        urls = [event["request"]["url"] for event in self._seen("Network.requestWillBeSent")]
        self._call("Target.closeTarget", targetId=target)
        return Visit(complaints, [url for url in urls if url != address and not url.startswith("data:")], page)

    def _seen(self, *methods):
        return [event["params"] for event in self._events if event.get("method") in methods]

    def _call(self, method, session=None, **params):
        self._calls += 1
        message = {"id": self._calls, "method": method, "params": params} | ({"sessionId": session} if session else {})
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while not (answers := [event for event in self._events if event.get("id") == self._calls]):
            self._read()
        assert "result" in answers[0], answers
        return answers[0]["result"]

    def _read(self):
        assert select.select([self._process.stdout], [], [], 90)[0], "Chromium does not answer"
        chunk = os.read(self._process.stdout.fileno(), 1 << 20)
        assert chunk, "Chromium has ended"
        *messages, self._unread = (self._unread + chunk).split(b"\0")
        self._events += map(json.loads, messages)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.stdin.close()  # Chromium takes this as the request to quit
        try:
            self._process.wait(20)
        finally:
            self._process.kill()
            self._process.stdout.close()
