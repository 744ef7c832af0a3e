"""Compile a function with Numba, and keep the machine code for the next start."""

import functools
import gc
import hashlib
import importlib
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.core.caching import FunctionCache, NullCache
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.extending import register_jitable

from controller.system import note_compiling, private_temporary_folder, usable_cores

COMPILING = "Compiling the control step. Only the first start takes this long."

Function = TypeVar("Function", bound=Callable[..., Any])
Job = tuple[Any, tuple[Any, ...]]  # a compiled function, and the types of its arguments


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


def compiled(function: Function, allocates: bool = False, nogil: bool = False) -> Function:
    """Division by zero gives infinity or NaN, as in NumPy.

    Unless it `allocates`, neither it nor its subroutines can make an array. In return they count no
    references, which takes an atomic operation each time and stops a loop from being vectorized.
    """
    # Numba looks only at a function's own file, and would keep the stale code of one that it calls
    # in another. The cache goes by this name, so any change in the package renews it.
    function.__qualname__ += f"_{_digest(function.__module__.partition('.')[0])}"
    options: Any = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    dispatcher: Any = numba.njit(function, nogil=nogil, **options)
    dispatcher._cache = _cache_for(function)
    return dispatcher


class _LinkedOnly(JITCodeLibrary):
    """A subroutine is optimized and turned into machine code within its caller, and only there."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        linkages = {"_shared_module": "linkonce_odr", "_final_module": "available_externally"}
        for module, linkage in linkages.items():
            for function in getattr(self, module).functions:
                if not function.is_declaration:
                    function.linkage = linkage


class _SubroutineCompiler(Compiler):
    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _LinkedOnly(state.targetctx.codegen(), state.func_id.func_qualname)
        return super().define_pipelines()


_register = functools.partial(
    register_jitable, error_model="numpy", no_cfunc_wrapper=True, pipeline_class=_SubroutineCompiler
)


def subroutine(function: Function) -> Function:
    """A part of compiled functions, which is cached with them. Python can still call it."""
    return _register()(function)


def inner(function: Function) -> Function:
    """A subroutine that an inner loop calls. Left as a call, it would rule out vector code."""
    return _register(forceinline=True)(function)


def vector_loop(function: Function) -> Function:
    """A subroutine whose sums may be taken in any order. NaN and infinity keep their meaning."""
    return _register(fastmath={"reassoc", "contract"})(function)


class _WhenCompiling(event.Listener):
    """Calls `begin` once, when something is first found to be missing from the cache."""

    def __init__(self, begin: Callable[[], object]):
        self._begin = functools.cache(begin)

    def on_start(self, event: Any) -> None:
        self._begin()

    def on_end(self, event: Any) -> None:
        note_compiling()


def announcing() -> AbstractContextManager[Any]:
    """Within this, say so if anything that the cache lacks has to be compiled."""
    listener = _WhenCompiling(lambda: print(COMPILING, file=sys.stderr, flush=True))
    return event.install_listener("numba:compile", listener)


@contextmanager
def _helper(jobs: Sequence[Job]) -> Iterator[None]:
    """Another process that fills the cache. Whatever it leaves undone is compiled here."""
    named = [(each.py_func.__module__, each.py_func.__name__, types) for each, types in jobs]
    line = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            assert process.stdin
            with suppress(OSError), process.stdin:
                pickle.dump(named, process.stdin)
            yield
        finally:
            process.kill()


def compile_all(jobs: Sequence[Job]) -> None:
    """With a second core, a helper begins at the other end of the list."""

    def begin() -> None:
        if gc.isenabled():  # it would take a tenth of the time
            gc.disable()
            stack.callback(gc.enable)
        if usable_cores() > 1:
            with suppress(OSError):
                stack.enter_context(_helper(jobs[::-1]))

    with ExitStack() as stack, event.install_listener("numba:compile", _WhenCompiling(begin)):
        for function, types in jobs:
            function.compile(types)


if __name__ == "__main__":
    gc.disable()
    for module, name, types in pickle.load(sys.stdin.buffer):
        getattr(importlib.import_module(module), name).compile(types)
