"""Asks of a monitor what its page asks, or hangs as a stalled browser does. Runs as a process."""

import sys
import time
from http.client import HTTPConnection
from urllib.parse import urlsplit

REFRESH_SECONDS = 0.2  # as in the page
BROWSER_CONNECTIONS = 6


def _ask(address: str) -> HTTPConnection:
    connection = HTTPConnection(urlsplit(address).netloc)
    connection.request("GET", "/view.json")
    return connection


def main(address: str, manner: str) -> None:
    unread = [_ask(address) for _ in range(BROWSER_CONNECTIONS if manner == "stalled" else 0)]
    print(address, flush=True)
    while True:
        if not unread:
            _ask(address).getresponse().read()
        time.sleep(REFRESH_SECONDS)


if __name__ == "__main__":
    main(*sys.argv[1:])
