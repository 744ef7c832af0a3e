"""Compile a function with Numba, and keep the machine code for the next start."""

import functools
import hashlib
import sys
from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

from controller.system import note_compiling, private_temporary_folder

COMPILING = "Compiling the control step. Only the first start takes this long: up to half a minute."

Function = TypeVar("Function", bound=Callable[..., Any])


@functools.cache
def _digest(folder: Path) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(sources).hexdigest()[:12]


def _jit(function: Function, options: dict[str, Any]) -> Any:
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # neither the install nor the user's cache folder can be written
        if folder := private_temporary_folder():
            numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
        return numba.njit(function, cache=folder is not None, **options)


def compiled(function: Function, **options: Any) -> Function:
    """`options` are Numba's. Division by zero gives infinity or NaN, as in NumPy."""
    # Numba looks only at a function's own file, and would keep the stale code of one that it calls
    # in the next file. The cache goes by this name, so any change in the folder renews it.
    function.__qualname__ += f"_{_digest(Path(function.__code__.co_filename).parent)}"
    return _jit(function, {"error_model": "numpy", **options})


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
