"""All that differs between Linux, macOS and Windows."""

import ctypes
import errno
import getpass
import os
import signal
import socket
import stat
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from controller.errors import PhasesyncError

# Ctrl-C, a service manager, a terminal that closes, and Ctrl-Break.
STOP_SIGNALS = [
    signal.Signals[name]
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK")
    if hasattr(signal, name)
    and (name != "SIGHUP" or signal.getsignal(signal.Signals[name]) != signal.SIG_IGN)  # nohup
]
# Elsewhere SO_REUSEADDR only skips the wait after a restart. On Windows it takes a busy port.
REUSE_ADDRESS = sys.platform != "win32"
_PR_SET_PDEATHSIG = 1
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
KEPT_BYTES = 32 * 2**20  # of freed memory: several of the largest messages
_MACOS_OPEN_MAX = 10_240
PRIORITY = 40  # below the kernel's interrupt threads, at 50, which deliver our packets


def private_temporary_folder() -> Path | None:
    """A lasting folder that only this user can write to, if there can be one."""
    try:
        if sys.platform == "win32":
            user = getpass.getuser()
        else:
            user = os.getuid()
        folder = Path(tempfile.gettempdir()) / f"phasesync-{user}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
    except OSError:
        return None
    if sys.platform == "win32":  # where each user has a temporary folder of their own
        return folder
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == user and not found.st_mode & 0o022
    return folder if private else None


def note_compiling() -> None:
    """A daemon's first start outlasts a plant's patience, so it leaves a sign that it is coming."""
    if folder := private_temporary_folder():
        with suppress(OSError):
            (folder / "compiling").touch()


def compiled_within(seconds: float) -> bool:
    if folder := private_temporary_folder():
        with suppress(OSError):
            return abs(time.time() - (folder / "compiling").stat().st_mtime) < seconds
    return False


def open_to_write(path: Path) -> int:
    """A descriptor for bytes, which truncates nothing. A pipe with no reader fails at once."""
    if sys.platform == "win32":
        return os.open(path, os.O_WRONLY | os.O_CREAT | os.O_BINARY, 0o666)
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_NONBLOCK, 0o666)
    os.set_blocking(descriptor, True)
    return descriptor


def lower_priority(niceness: int) -> None:
    """Let other processes go first, where the system has niceness."""
    if sys.platform != "win32":
        os.nice(niceness)


def give_way(process: int) -> None:
    """Put a child behind all ordinary processes, even if its parent has real-time priority."""
    with suppress(OSError):  # it may have ended already
        if sys.platform == "linux":
            os.sched_setscheduler(process, os.SCHED_BATCH, os.sched_param(0))
        if sys.platform != "win32":
            os.setpriority(os.PRIO_PROCESS, process, min(os.nice(0) + 5, 19))


def set_suspended(process: int, suspended: bool) -> None:
    """Stop a process or let it go on. Windows has no signal for it, so there it runs on."""
    if sys.platform != "win32":
        os.kill(process, signal.SIGSTOP if suspended else signal.SIGCONT)


def yield_processor() -> None:
    if sys.platform == "win32":
        time.sleep(0)
    else:
        os.sched_yield()


def keep_freed_memory() -> None:
    """Linux's allocator would hand each large message back, and fault the next one in anew."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # only glibc has it
            for setting in (_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD):
                ctypes.CDLL(None).mallopt(setting, KEPT_BYTES)


def usable_cores() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def pin_to(cpus: str) -> None:
    """`cpus` is a list such as "2,3". Threads that start later inherit this, and the priority."""
    if sys.platform == "linux":
        available = sorted(os.sched_getaffinity(0))
        chosen = {word.strip() for word in cpus.split(",")}
        if not chosen <= set(map(str, available)):
            raise PhasesyncError(
                f"Cannot run on CPU {cpus!r}. Choose from {','.join(map(str, available))}."
            )
        os.sched_setaffinity(0, set(map(int, chosen)))
    else:
        raise PhasesyncError("This system cannot pin a process to a CPU. Leave out --cpu.")


def check_busy_priority() -> None:
    if sys.platform == "linux":
        raise PhasesyncError(
            "--busy-poll and --realtime exclude each other: Linux stops a real-time task that "
            "never sleeps, for 50 ms in each second. Give one of them."
        )


def raise_priority() -> str | None:
    """Ask for real-time scheduling. Returns a warning if it is not allowed."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(PRIORITY))
            return None
    return (
        "Real-time priority is not allowed here, so the daemon runs without it. On Linux, "
        f"raise the rtprio limit to {PRIORITY} (LimitRTPRIO in a systemd unit)."
    )


def allow_most_files() -> int:
    """Raise the soft limit on file descriptors to the hard one, and return it."""
    if sys.platform == "win32":  # where sockets are not counted against any
        return 0
    import resource

    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    with suppress(OSError, ValueError):
        soft = _MACOS_OPEN_MAX if hard == resource.RLIM_INFINITY else hard
        resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))
    return os.sysconf("SC_OPEN_MAX")


def files_to_spare(count: int, counted: bool) -> bool:
    """Whether this process could open so many more.

    Descriptors are dealt lowest first, so the next one tells. Once some have closed, they must be
    `counted`, which takes longer.
    """
    if sys.platform == "win32":
        return True
    try:
        if counted:
            used = len(os.listdir("/dev/fd"))
        else:
            os.close(used := os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        return error.errno not in (errno.EMFILE, errno.ENFILE)
    return used + count <= os.sysconf("SC_OPEN_MAX")


def someone_listens(socket_file: Path) -> bool:
    if sys.platform != "win32":
        with socket.socket(socket.AF_UNIX) as knock:
            knock.settimeout(1)
            return knock.connect_ex(str(socket_file)) != errno.ECONNREFUSED
    return True  # Python cannot ask there, and in doubt the file is left alone


def tie_to_parent() -> Callable[[], object] | None:
    """A `preexec_fn` by which Linux kills a child even if its parent is killed outright."""
    if sys.platform == "linux":
        prctl = ctypes.CDLL(None).prctl
        return lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    return None


def peak_memory(process: int) -> int:
    """The most bytes that a process has held, or 0 once it has ended. For the benchmarks."""
    if sys.platform == "linux":
        with suppress(OSError, IndexError):
            status = Path(f"/proc/{process}/status").read_bytes()
            return 1024 * int(status.split(b"VmHWM:")[1].split()[0])
    elif sys.platform == "darwin" and process == os.getpid():
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    else:
        import psutil

        with suppress(psutil.Error):
            memory = psutil.Process(process).memory_info()
            return int(getattr(memory, "peak_wset", memory.rss))  # only Windows keeps the peak
    return 0
