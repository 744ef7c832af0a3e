import numpy as np
import pytest

import phasesync
from phasesync.api import Model
from tests.controller.sine_model import sine_model

PHASES = np.linspace(0.1, 6.1, 12).reshape(3, 4)


@pytest.fixture(scope="module")
def model():
    return phasesync.load("stuart-landau")


def test_decoding_undoes_encoding(model):
    states = 1.1 * model.decode(PHASES)
    phases, amplitudes = model.encode(states)
    assert (phases.shape, amplitudes.shape) == ((3, 4), (3, 4, 1))
    assert model.decode(phases, amplitudes) == pytest.approx(states, abs=0.02)
    assert model.decode(phases, amplitudes[..., 0]) == pytest.approx(states, abs=0.02)
    assert model.encode(model.decode(1.0))[1] == pytest.approx([0], abs=2e-3)


def test_what_is_far_outside_the_data_is_not_a_number(model):
    assert np.isnan(model.decode([1, 2], [[0.01], [1e3]])).tolist() == [[False] * 2, [True] * 2]
    assert np.isnan(model.encode([[1, 0], [50, 0]])[1]).tolist() == [[False], [True]]


def test_the_isostable_response_of_a_circle_is_radial(model):
    assert model.decay_rates == pytest.approx([-2], rel=0.01)
    response, radial = model.isostable_response(PHASES), model.cycle(PHASES)
    assert response.shape == (12, 1, 2)
    size = np.mean(np.sum(response[:, 0] * radial, axis=1))
    assert response[:, 0] / size == pytest.approx(radial, abs=0.05)


def test_a_window_model_says_that_it_has_no_amplitudes():
    window = Model(sine_model())
    assert window.decode([0.0]) == pytest.approx(np.array([[30]]))
    for call in (window.encode, window.isostable_response, lambda x: window.decode(x, x)):
        with pytest.raises(phasesync.PhasesyncError, match="has no amplitudes"):
            call([1.0])


def test_isochrons_are_drawn_for_any_two_channels():
    from matplotlib import pyplot

    neuron = phasesync.load("hodgkin-huxley")
    panel = neuron.plot(channels=["n", "h"])["isochrons"].axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel(), len(panel.collections)) == ("n", "h", 16)
    with pytest.raises(phasesync.PhasesyncError, match="name two of the channels"):
        neuron.plot(channels=["n", "n"])
    pyplot.close("all")
