import gc
import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from filelock import FileLock
from hypothesis import settings

from controller.system import usable_cores
from tests.forked import run_forked

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real recordings and reference solutions."""
    folder = os.environ.get("PHASESYNC_SHARED")
    if not folder:
        pytest.skip("PHASESYNC_SHARED is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def theta(shared, tmp_path_factory):
    """The folder of a band model of the first 32 s of real theta, and the other 28 s."""
    import phasesync

    x, own = np.load(shared / "recordings" / "theta.npy").ravel(), tmp_path_factory.getbasetemp()
    model = (own.parent if "PYTEST_XDIST_WORKER" in os.environ else own) / "theta"
    with FileLock(f"{model}.lock"):  # the first worker trains it for all
        if not model.exists():
            phasesync.train(x[:40_000], band=(4, 10), rate=1250, progress=False).save(model)
    return model, x[40_000:].astype(float)


@pytest.fixture(scope="session")
def cli():
    """Run `phasesync ARGUMENTS` as a user would. It must end as `ok` says, with no traceback."""

    def run(*arguments, ok=True, **options):
        words = list(map(str, arguments))
        if options.keys() <= {"cwd"}:
            done = run_forked(words, **options)
        else:  # such as another environment, which needs a fresh interpreter
            command = [sys.executable, "-P", "-m", "phasesync", *words]
            done = subprocess.run(command, capture_output=True, text=True, check=False, **options)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode == 0) == ok, done.stdout + done.stderr
        return done

    return run


def pytest_xdist_auto_num_workers():
    """One more than the cores, since many tests wait for a clock or another process."""
    return usable_cores() + 1


def pytest_collection_finish():
    """Walking through the libraries' objects at each collection takes a twentieth of the run."""
    gc.freeze()
    gc.set_threshold(100_000)


# Few tests, each slow: begun last, they would leave the other workers idle.
SLOW_FILES = ("wheel", "neuron", "tutorial", "learning", "bridge", "rig_loops", "clock")


def pytest_collection_modifyitems(items):
    """The slow files first, and then the longest."""
    counts = Counter(item.path for item in items)
    slow = {f"test_{name}" for name in SLOW_FILES}
    items.sort(key=lambda item: (item.path.stem not in slow, -counts[item.path], item.path))
