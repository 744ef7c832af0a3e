from contextlib import contextmanager

import pytest

from trainer.causal.window import fit, present, reader
from trainer.causal.window.reader import Effort
from trainer.export import export
from trainer.rhythm.finding import find_rhythm
from trainer.train import Training, train


@contextmanager
def briefly():
    """Train with a quarter of the usual effort, which shows the same laws."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (fit, present):
            patch.setattr(module, "FULL", Effort(windows=15_000, steps=1500))
        patch.setattr(reader, "BRIEF", Effort(windows=3000, steps=250))
        yield


@pytest.fixture(scope="package")
def fit_briefly():
    """The window recipe alone."""

    @briefly()
    def fit_model(recording, **options):
        return export(*fit.fit_window_model(recording, find_rhythm(recording), **options))

    return fit_model


@pytest.fixture(scope="package")
def train_briefly():
    """Whichever recipe the data calls for."""
    return briefly()(lambda recording, **options: train(recording, Training(**options)))
