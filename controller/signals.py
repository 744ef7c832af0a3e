"""Keep a request to stop from cutting short what must be finished or tidied."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from controller.system import STOP_SIGNALS


def _handlers() -> dict[int, Any]:
    """Those that can be changed and put back: in the main thread, and known to Python."""
    if threading.current_thread() is not threading.main_thread():
        return {}
    handlers = {int(number): signal.getsignal(number) for number in STOP_SIGNALS}
    return {number: handler for number, handler in handlers.items() if handler is not None}


@contextmanager
def stop_deferred() -> Iterator[None]:
    """A request to stop takes effect once the block has ended."""
    caught: list[int] = []
    former = _handlers()
    for number in former:
        signal.signal(number, lambda got, _: caught.append(got))
    try:
        yield
    finally:
        for number, handler in former.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def on_fatal_stop(tidy: Callable[[], object]) -> Iterator[None]:
    """A signal that would end the process on the spot, as SIGTERM does, runs `tidy` first."""

    def stop(number: int, _: object) -> None:
        try:
            tidy()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)
        raise SystemExit(128 + number)  # a container's first process outlives that signal

    fatal = [number for number, handler in _handlers().items() if handler == signal.SIG_DFL]
    for number in fatal:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in fatal:
            if signal.getsignal(number) is stop:
                signal.signal(number, signal.SIG_DFL)
