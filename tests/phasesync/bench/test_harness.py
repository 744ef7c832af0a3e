import os
import time

import pytest

from controller.errors import PhasesyncError
from phasesync.bench import sections
from phasesync.bench.harness import start


def fail():
    raise PhasesyncError("no data")


def test_sections_share_a_job_and_outlast_one_that_fails(monkeypatch):
    def measure():
        return [start(os.getpid).result(), start(time.time_ns).result()]

    bodies = {"latency": fail, "band": measure, "curve": fail, "pulses": measure}
    monkeypatch.setattr(sections, "_section", lambda name, quick: bodies[name])
    found = {}
    with pytest.raises(PhasesyncError, match="no data"):
        found.update(sections.run_sections(list(bodies), quick=True))
    assert list(found) == list(bodies)
    assert found["curve"][0].note == "no data"
    assert found["band"] == found["pulses"]
    assert found["band"][0] != os.getpid()
