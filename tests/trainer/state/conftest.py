import pytest

BRIEF = {
    "step_fit": {"WARM_STEPS": 500, "POOL": 10_000, "WORK": 0},
    "wide_fit": {"NETWORK_STEPS": 600, "POOL": 10_000},
    "map_fit": {"STEPS": 1500, "POOL": 20_000},
    "uncertainty": {"DRAWS": 3},
    "rollouts": {"ROLLOUTS_A_CHANNEL": 1000, "MAX_BRIEF": 4000, "WORK": 1e9},
    "phase_fit": {
        "WARM_STEPS": 1000,
        "FOLDED": 1.0,
        "MAX_BATCHES": 1,
        "WIDE_WARM_STEPS": 300,
        "WIDE_STEPS": 500,
    },
    "amplitude_fit": {"STEPS": 50},
    "fit": {"DECODER_EXAMPLES": 10_000},
    "quality": {"MAX_ROWS": 10_000},
}


@pytest.fixture(scope="module")
def brief():
    """The real recipe with fewer steps. Its full accuracy is the benchmark's business."""
    with pytest.MonkeyPatch.context() as patch:
        for module, constants in BRIEF.items():
            for name, value in constants.items():
                patch.setattr(f"trainer.state.{module}.{name}", value)
        yield
