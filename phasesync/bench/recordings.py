"""Where the real recordings are, and how those of brain rhythms are read."""

import os
from pathlib import Path

WHERE = "PHASESYNC_SHARED to the folder that holds recordings/"
SKIPPED = f"Skipped: set {WHERE}."
BRAIN_RHYTHMS = {"theta.npy": (1250, (4, 10)), "beta.npy": (1000, (13, 30))}  # rate and band, in Hz
TRAINING_SHARE = 0.6


def recorded(name: str = "") -> Path | None:
    """A file or folder among the recordings, if it is there."""
    shared = os.environ.get("PHASESYNC_SHARED")
    return path if shared and (path := Path(shared, "recordings", name)).exists() else None
