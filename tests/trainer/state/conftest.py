import pytest

from trainer.state import (
    amplitude_fit,
    map_fit,
    phase_fit,
    rollouts,
    step_fit,
    uncertainty,
    wide_fit,
)


@pytest.fixture(scope="module")
def brief():
    """The real recipe with fewer steps. Its full accuracy is the benchmark's business."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(step_fit, "WARM_STEPS", 500)
        patch.setattr(step_fit, "POOL", 10_000)
        patch.setattr(step_fit, "WORK", 0)
        patch.setattr(phase_fit, "WARM_STEPS", 1000)
        patch.setattr(phase_fit, "FOLDED_WARM_STEPS", 1000)
        patch.setattr(phase_fit, "MAX_BATCHES", 1)
        patch.setattr(amplitude_fit, "STEPS", 700)
        patch.setattr(uncertainty, "DRAWS", 6)
        patch.setattr(wide_fit, "NETWORK_STEPS", 600)
        patch.setattr(wide_fit, "POOL", 10_000)
        patch.setattr(map_fit, "STEPS", 2500)
        patch.setattr(rollouts, "MAX_BRIEF", 4000)
        patch.setattr(rollouts, "WORK", 1e9)
        patch.setattr(phase_fit, "WIDE_WARM_STEPS", 300)
        patch.setattr(phase_fit, "WIDE_STEPS", 500)
        yield
