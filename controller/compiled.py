"""Compile a function with Numba, and keep the machine code for the next start."""

import functools
import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache, NullCache
from numba.extending import register_jitable

from controller.system import note_compiling, private_temporary_folder

COMPILING = "Compiling the control step. Only the first start takes this long: up to half a minute."

Function = TypeVar("Function", bound=Callable[..., Any])


class _Cache(FunctionCache):
    """A cache only saves time. One that a power cut or a full disk has spoilt is passed over."""

    def load_overload(self, *key: Any) -> Any:
        try:
            return super().load_overload(*key)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *entry: Any) -> None:
        with suppress(Exception):  # it reads the index too, which a full disk leaves damaged
            super().save_overload(*entry)


def _cache_for(function: Callable[..., Any]) -> _Cache | NullCache:
    with suppress(RuntimeError):  # neither the install nor the user's cache folder can be written
        return _Cache(function)
    if folder := private_temporary_folder():
        numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        with suppress(RuntimeError):
            return _Cache(function)
    return NullCache()


@functools.cache
def _digest(package: str) -> str:
    files = sorted((Path(__file__).parents[1] / package).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()[:12]


def compiled(function: Function, **options: Any) -> Function:
    """`options` are Numba's. Division by zero gives infinity or NaN, as in NumPy."""
    # Numba looks only at a function's own file, and would keep the stale code of one that it calls
    # in another. The cache goes by this name, so any change in the package renews it.
    function.__qualname__ += f"_{_digest(function.__module__.partition('.')[0])}"
    dispatcher: Any = numba.njit(function, error_model="numpy", **options)
    dispatcher._cache = _cache_for(function)
    return dispatcher


def subroutine(function: Function) -> Function:
    """A part of compiled functions, which is cached with them. Python can still call it."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function)


def inner(function: Function) -> Function:
    """A subroutine that an inner loop calls. Left as a call, it counts references to its arrays."""
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, forceinline=True)(function)


def vector_loop(function: Function) -> Function:
    """A subroutine whose sums may be taken in any order. NaN and infinity keep their meaning."""
    freedoms = {"reassoc", "contract"}
    return register_jitable(error_model="numpy", no_cfunc_wrapper=True, fastmath=freedoms)(function)


class _Announcer(event.Listener):
    said = False

    def on_start(self, event: Any) -> None:
        if not self.said:
            self.said = True
            print(COMPILING, file=sys.stderr, flush=True)

    def on_end(self, event: Any) -> None:
        note_compiling()


def announcing() -> AbstractContextManager[Any]:
    """Within this, say so if anything that the cache lacks has to be compiled."""
    return event.install_listener("numba:compile", _Announcer())
