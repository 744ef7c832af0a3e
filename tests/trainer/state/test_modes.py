import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from trainer.state.field_orbit import FieldOrbit
from trainer.state.orbit import NODES, compose, slowest_modes


def test_a_negative_multiplier_does_not_take_the_place_of_the_next_mode():
    """A band with half a twist, as on Rössler's cycle."""
    rates, period = np.array([0, -0.1, -0.7]), 2 * np.pi
    frames = Rotation.from_rotvec(np.outer(np.linspace(0, np.pi, NODES + 1), [1, 0, 0])).as_matrix()
    maps = frames[1:] * np.exp(rates * period / NODES) @ frames[:-1].transpose(0, 2, 1)
    assert np.diag(compose(maps)) == pytest.approx(np.exp(rates * period) * [1, -1, -1])

    orbit = FieldOrbit(np.zeros((NODES, 3)), maps, frames[:-1, :, 0], period, steps=1)
    modes = slowest_modes(orbit, 2)
    assert [mode.exponent for mode in modes] == pytest.approx(rates[1:] + 0.5j)
    assert [mode.latents for mode in modes] == [2, 2]
