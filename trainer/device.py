"""Where PyTorch computes, and its random numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from controller.errors import PhasesyncError


def find_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.ones(1, device=device).cpu()
    except Exception as error:  # each back end fails in a way of its own
        raise PhasesyncError(
            f"PyTorch has no device '{name}' on this computer. Use the device 'cpu', or "
            "install a build of PyTorch for your GPU."
        ) from error
    return device


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Repeatable training, which leaves the caller's random state as it was."""
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """For networks too small to share out, whose idle threads would spin against NumPy's."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
