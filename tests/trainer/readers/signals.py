"""One small recording with known values, and ways to save and check it."""

import numpy as np
import pytest

from trainer.readers.options import ReadOptions
from trainer.readers.read import read_recording

DT = 0.01
T = DT * np.arange(400)


def wave(t):
    """[samples, 2], with a period of 0.5."""
    return np.column_stack([40 * np.sin(4 * np.pi * t) - 20, np.cos(4 * np.pi * t + 0.3)])


X = wave(T).round(4)


def read(path, **options):
    return read_recording(path, ReadOptions(**options))


def lines(row="{t:.2f},{v:.4f},{w:.4f}", t=T, x=X):
    return [
        row.format(k=k, t=time, v=v, w=w) for k, (time, (v, w)) in enumerate(zip(t, x, strict=True))
    ]


def save(path, rows, encoding="utf-8", end="\n"):
    path.write_bytes((end.join(rows) + end).encode(encoding))
    return path


def assert_is_the_wave(recording, channels=None, trials=1):
    assert recording.dt == pytest.approx(DT, rel=1e-6)
    assert len(recording.trajectories) == trials
    for trajectory in recording.trajectories:
        np.testing.assert_allclose(trajectory, X, atol=1e-4)
    assert channels in (None, recording.channels)


def said(recording):
    return " ".join(recording.warnings)
