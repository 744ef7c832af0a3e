"""What happens to an output whose name is taken. Every file and model folder is decided here.

A command claims its outputs before its work, and holds them to its end. What has an output's name
stays where it is until the new one is whole. Then it is moved aside, or with `overwrite` deleted.
"""

import errno
import os
import shutil
import stat
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from controller.errors import PhasesyncError
from controller.signals import on_fatal_stop, stop_deferred
from controller.storage.names import DRAFT, LOCK, READY, free_number, hidden, real, recover
from controller.system import open_to_write

RETRY_SECONDS = (0, 0.05, 0.25)  # a virus scanner or an indexer lets go of a file by then
LOCK_SECONDS = 0.25  # for a run that is just ending
MOVED = "was there already, and was moved to"

Kind = Callable[[Path], str | None]  # why what exists at a path cannot give way to such an output


def as_file(path: Path) -> str | None:
    return None if path.is_file() else "it is not a plain file"


def as_log(path: Path) -> str | None:
    """A log is written as it grows, so it can also go to a pipe or a terminal."""
    return None if _is_stream(path) else as_file(path)


def cannot_write(path: Path, error: OSError) -> PhasesyncError:
    return PhasesyncError(
        f"Cannot write {path}: {error.strerror or error}. Choose another place, or make room."
    )


def _refusal(path: Path, cause: str) -> PhasesyncError:
    return PhasesyncError(f"Will not write {path}: {cause}. Choose another name.")


def _to_stderr(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


def _with_contents(path: Path) -> list[Path]:
    return [path, *path.glob("*")] if os.path.isdir(path) else [path]


def _with_model_files(path: Path) -> list[Path]:
    return [path, *path.glob("model.json"), *path.glob("*.onnx")] if os.path.isdir(path) else [path]


def _is_read_only(path: Path) -> bool:
    """By its mode too, since root has access to everything."""
    return not (path.stat().st_mode & stat.S_IWUSR and os.access(path, os.W_OK))


def _same_file(one: Path, other: Path) -> bool:
    """By any name: through a link, or in another case where the system ignores it."""
    try:
        return one.samefile(other)
    except (OSError, ValueError):
        return False


def _remove(path: Path) -> None:
    with suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()


def _move(source: Path, destination: Path) -> None:
    """Windows will not rename what is open, or rename over it."""
    for pause in RETRY_SECONDS:
        time.sleep(pause)
        with suppress(PermissionError):
            source.replace(destination)
            return
    raise PermissionError(errno.EACCES, "it is open in another program, or protected")


@dataclass
class Output:
    path: Path  # as the user gave it
    kind: Kind
    overwrite: bool
    say: Callable[[str], None]

    def __post_init__(self) -> None:
        self.target = real(self.path)  # a link stays, and leads to the new output
        self.draft = hidden(self.target, DRAFT)
        self._ready = hidden(self.target, READY)
        self._aside: Path | None = None  # where the former one waits, until the new one counts
        self._own_log: os.stat_result | None = None

    def hold(self, stack: ExitStack) -> None:
        """Keep other runs off it until `stack` closes, which leaves nothing else behind."""
        self._check()
        if _is_stream(self.path):
            return
        for folder in reversed(self.target.parents):
            if not folder.exists():
                folder.mkdir(exist_ok=True)
                stack.callback(_remove_if_empty, folder)
        self._lock(stack)
        self._tidy()
        stack.callback(self._tidy)

    def place(self) -> None:
        """Give the finished draft its name. If it cannot have that, it is kept under a number."""
        with stop_deferred():
            self.draft.rename(self._ready)
            try:
                self._check()
                self._swap()
            except (OSError, PhasesyncError) as error:
                kept = self._ready.rename(free_number(self.target, self._ready.is_dir()))
                cause = cannot_write(self.path, error) if isinstance(error, OSError) else error
                raise PhasesyncError(f"{cause}\nThe new one is saved as {kept}.") from error
            self._let_go_of_former()

    def vacate(self) -> None:
        """Move what has its name aside now, whether or not a new one comes."""
        if self._holds_something():
            self._set_aside()
            self._let_go_of_former()

    def open_log(self) -> int:
        """A descriptor of an empty file, or of a pipe or a terminal."""
        with stop_deferred():
            self._check()
            if self.path.is_file() and self._holds_something():
                self._set_aside()
            descriptor = open_to_write(self.path)
            self._own_log = os.fstat(descriptor)
            if self.kind is as_log:
                self._let_go_of_former()
            elif self._aside:  # a probe's log is only a draft of its dataset
                self._say_moved(self._aside, " until the new one is saved" * self.overwrite)
        return descriptor

    def _check(self) -> None:
        try:
            self.path.stat()
        except FileNotFoundError:
            return
        if cause := self.kind(self.path):
            raise _refusal(self.path, cause)
        if any(map(_is_read_only, _with_contents(self.path))):
            raise _refusal(self.path, "it is read-only")

    def _lock(self, stack: ExitStack) -> None:
        """The system's lock, which dies with the process, on a file that every user can open."""
        from filelock import FileLock, Timeout  # slow to import, and a plant needs none

        file = hidden(self.target, LOCK)
        try:
            stack.enter_context(FileLock(file, LOCK_SECONDS, mode=0o666))
        except Timeout:
            file.stat()  # the library also times out where no file can be made, as in /proc
            raise _refusal(self.path, "another run is writing it") from None
        except OSError as error:
            if error.errno not in (errno.ENOLCK, errno.EOPNOTSUPP):  # a share that has no locks
                raise
        stack.callback(_remove, file)  # while it is still held, so that it is nobody else's

    def _holds_something(self) -> bool:
        if self.target.is_dir():
            return any(self.target.iterdir())
        if not self.target.exists():
            return False
        found = self.target.stat()
        return found.st_size > 0 and not (self._own_log and os.path.samestat(found, self._own_log))

    def _set_aside(self) -> None:
        aside = free_number(self.target, self.target.is_dir())
        _move(self.target, aside)
        self._aside = aside

    def _swap(self) -> None:
        if not self._holds_something():
            _remove_if_empty(self.target)
        elif self.target.is_dir() or not self.overwrite:
            self._set_aside()
            self._own_log = None
        with suppress(FileNotFoundError):  # a reader has come in between, and has recovered it
            _move(self._ready, self.target)

    def _let_go_of_former(self) -> None:
        aside, self._aside = self._aside, None
        if aside and self.overwrite:
            with suppress(OSError):  # hidden first, so that a kill leaves no part of a model
                _remove(aside.rename(self.draft))
        elif aside and (self.kind is as_log or not self._own_log):
            self._say_moved(aside)

    def _say_moved(self, aside: Path, until: str = "") -> None:
        beside = self.path.parent / aside.name
        self.say(f"{self.path} {MOVED} {beside if real(beside) == aside else aside}{until}.")

    def _tidy(self) -> None:
        """After this run, however it went, and after one that was killed."""
        recover(self.target)
        _remove(self.draft)
        if os.path.lexists(self.target):
            _remove(self._ready)
        elif self._aside:
            with suppress(OSError):
                self._aside.rename(self.target)
                self.say(f"The earlier {self.path} has its name again.")


_held: ContextVar[tuple[Output, ...]] = ContextVar("held", default=())


@contextmanager
def claim(
    paths: Iterable[Path | None],
    reads: Iterable[Path | None] = (),
    overwrite: bool = False,
    kind: Kind = as_file,
    say: Callable[[str], None] = _to_stderr,
) -> Iterator[list[Output]]:
    """Refuse now what could not be written later, and hold the rest until the block ends.

    `reads` are the files and model folders that the command reads. `say` is told of each move.
    """
    outputs = [Output(path, kind, overwrite, say) for path in paths if path is not None]
    read = [file for path in reads if path is not None for file in _with_model_files(path)]
    for k, output in enumerate(outputs):
        for own in _with_contents(output.path):
            if any(_same_file(own, file) for file in read):
                which = "that file" if own == output.path else own
                raise _refusal(output.path, f"this command reads {which}")
        if output.target in [other.target for other in outputs[:k]]:
            raise PhasesyncError(f"Two outputs are named {output.path}. Give each its own name.")
    stack = ExitStack()
    with on_fatal_stop(stack.close):
        others = _held.set((*_held.get(), *outputs))
        try:
            with stop_deferred():
                for output in outputs:
                    try:
                        output.hold(stack)
                    except OSError as error:
                        raise cannot_write(output.path, error) from error
            yield outputs
        finally:
            _held.reset(others)
            with stop_deferred():
                stack.close()


@contextmanager
def writing(path: Path, kind: Kind = as_file) -> Iterator[Output]:
    """The output that the command has claimed, or else one that is claimed for this block."""
    held = [output for output in _held.get() if output.target == real(path)]
    with claim([] if held else [path], kind=kind) as claimed:
        try:
            yield (held or claimed)[0]
        except OSError as error:
            raise cannot_write(path, error) from error
