import numpy as np
import pytest

from phasesync.bench.reading import FORMS
from trainer.readers.read import read_recording


@pytest.mark.parametrize("form", FORMS)
def test_the_files_that_are_timed_are_read_rightly_across_batches(form, tmp_path, monkeypatch):
    monkeypatch.setattr("trainer.readers.formats.edf.BATCH_BYTES", 30_000)
    suffix, write, _ = FORMS[form]
    write(tmp_path / f"a{suffix}", 100_000)
    recording = read_recording(tmp_path / f"a{suffix}")
    assert (recording.dt, recording.warnings) == (pytest.approx(0.001), [])
    sine = np.sin(2 * np.pi * np.arange(100_000) / 100)
    np.testing.assert_allclose(recording.trajectories[0][:, 0], sine, atol=4e-5)
