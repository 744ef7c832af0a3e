import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from controller.errors import PhasesyncError
from controller.model.manifest import Manifest
from trainer.autoencoder import Autoencoder, Decoder, Encoder, Standardize, StateStep, perceptron
from trainer.export import export
from trainer.fourier import FourierSeries

PHASES = np.linspace(0, math.tau, 512, endpoint=False)
MANIFEST = Manifest(1.0, ["a", "b"], [1.0, 1.0], 2.0, [-1.0], [0.0], [True], True)


def spike(phases):
    return np.column_stack([np.exp(40 * (np.cos(phases) - 1)), np.sin(phases)])


@pytest.fixture
def autoencoder():
    torch.manual_seed(0)
    cycle, states = FourierSeries.through(spike(PHASES)), spike(PHASES)
    standardize, network = Standardize(np.zeros(2), np.ones(2)), perceptron([2, 8, 2])
    return Autoencoder(
        Encoder(standardize, network, perceptron([2, 8, 1]), states),
        Decoder(cycle, perceptron([3, 8, 2]), np.ones(2)),
        cycle.derivative(),
        cycle,
        StateStep(standardize, network, states),
    )


def test_the_exported_cycle_and_its_derivative_match_a_narrow_spike(autoencoder):
    model, between = export(autoencoder, MANIFEST), PHASES + 0.003
    slope = (spike(between + 1e-6) - spike(between - 1e-6)) / 2e-6
    assert model.cycle(between) == pytest.approx(spike(between), abs=1e-4)
    assert model.tangent(between) == pytest.approx(slope, abs=1e-3)


def test_the_distance_is_that_to_the_nearest_point_of_the_cycle(autoencoder):
    states = np.random.default_rng(0).normal(size=(50, 2))
    offsets = states[:, None] - spike(PHASES)
    nearest = np.sqrt(np.mean(offsets**2, axis=2)).min(axis=1)
    assert export(autoencoder, MANIFEST).read(states)[1] == pytest.approx(nearest, abs=0.08)


class FrozenBatch(nn.Module):
    def forward(self, phase):
        return torch.cat([phase, phase], dim=1) * int(phase.shape[0])


def test_a_graph_that_differs_from_pytorch_at_another_batch_size_is_not_kept(autoencoder):
    with pytest.raises(PhasesyncError, match=r"sensitivity\.onnx does not match"):
        export(replace(autoencoder, sensitivity=FrozenBatch()), MANIFEST)
