"""A window model that is trained with a quarter of the usual effort shows the same laws."""

from contextlib import contextmanager

import pytest

from trainer.causal.window import fit, present, reader
from trainer.causal.window.reader import Effort


@contextmanager
def briefly():
    with pytest.MonkeyPatch.context() as patch:
        for module in (fit, present):
            patch.setattr(module, "FULL", Effort(windows=15_000, steps=1500))
        patch.setattr(reader, "BRIEF", Effort(windows=3000, steps=250))
        yield
