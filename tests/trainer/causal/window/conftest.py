import pytest

from tests.brief import briefly
from trainer.causal.window import fit
from trainer.export import export
from trainer.rhythm.finding import find_rhythm
from trainer.train import Training, train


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
