"""Give the loop a machine's attention. Threads that start later inherit these."""

import os

from controller.errors import PhasesyncError

PRIORITY = 40  # below the kernel's interrupt threads, at 50, which deliver our packets


def pin_to(cpus: str) -> None:
    """`cpus` is a list such as "2,3"."""
    if not hasattr(os, "sched_setaffinity"):
        raise PhasesyncError("This system cannot pin a process to a CPU. Leave out --cpu.")
    available = sorted(os.sched_getaffinity(0))
    chosen = {word.strip() for word in cpus.split(",")}
    if not chosen <= set(map(str, available)):
        raise PhasesyncError(
            f"Cannot run on CPU {cpus!r}. Choose from {','.join(map(str, available))}."
        )
    os.sched_setaffinity(0, set(map(int, chosen)))


def raise_priority() -> str | None:
    """Ask for real-time scheduling. Returns a warning if it is not allowed."""
    try:
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(PRIORITY))
    except (AttributeError, OSError):
        return (
            "Real-time priority is not allowed here, so the daemon runs without it. On Linux, "
            f"raise the rtprio limit to {PRIORITY} (LimitRTPRIO in a systemd unit)."
        )
    return None
