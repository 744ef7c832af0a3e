"""How far a window is from those trained on, so that artefacts and silence can be flagged."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from scipy.cluster.vq import kmeans2, vq
from torch import Tensor, nn

from controller.arrays import Array
from trainer.autoencoder import as_tensor
from trainer.causal.graphs import LogSize, squared_size
from trainer.causal.window.augmentation import TrainingSet
from trainer.causal.window.reader import (
    CHECKED_WINDOWS,
    PhaseReader,
    TrainedReader,
    UnitLength,
    distorted_shapes,
)

ANCHORS = 192
MAX_ANCHORS = 768  # a narrow spike at every rate needs many, and each costs the daemon time
DRIFTED_SHARE = 0.9  # of the windows that place the anchors: one rate needs few
COVERED = 0.42  # the distance within which the typical drifted windows should lie
ROUGH_ANCHORS = 32  # too few for an odd cycle to get its own
TYPICAL_SHARE = 0.9  # of the windows; the rest may hold artefacts, or a rhythm's halting start
SIZE_MARGIN = np.log(1.6)  # beyond the sizes that were seen, at no cost in distance
MIN_LIMIT = 0.62  # however clean the data
NOISE_DISTANCE = 0.85  # about how far noise is from the nearest shape
LIMIT_MARGIN = 1.7  # over the distance within which the typical windows lie


class WindowDistance(nn.Module):
    """The squared distance of a window's shape, and of its size, from those trained on."""

    def __init__(self, anchors: Array, log_sizes: tuple[float, float]):
        """`anchors` [anchors, features] are typical shapes, and `log_sizes` the usual range."""
        super().__init__()
        self.weights = nn.Buffer(as_tensor(-2 * anchors.T))
        self.offsets = nn.Buffer(as_tensor(np.sum(anchors**2, axis=1)))
        self.smallest, self.largest = log_sizes
        self.log_size = LogSize()

    def forward(self, features: Tensor, shapes: Tensor) -> Tensor:
        nearest = torch.addmm(self.offsets, shapes, self.weights).amin(dim=1, keepdim=True)
        log_size = self.log_size(features)
        excess = log_size - log_size.clamp(self.smallest, self.largest)
        return nearest + squared_size(shapes) + excess * excess


class WindowStep(nn.Module):
    """All that the daemon needs in a tick: (Y1, Y2) at any length, and the squared distance."""

    def __init__(self, reader: PhaseReader, distance: WindowDistance):
        super().__init__()
        self.features = nn.Sequential(reader.standardize, reader.pool)
        self.shape, self.reader = reader.network[0], reader.network[1:]  # the distance shares it
        self.distance = distance

    def forward(self, state: Tensor) -> Tensor:
        features = self.features(state)
        shapes = self.shape(features)
        return torch.cat([self.reader(shapes), self.distance(features, shapes)], dim=1)


def _anchors(shapes: Array, count: int) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it keeps its place
        return kmeans2(shapes, shapes[:count], iter=6, minit="matrix")[0]


def _covering_anchors(data: TrainingSet, reader: PhaseReader, rows: Array) -> Array:
    """No more than the drifts need, since more would also lie nearer to artefacts."""
    data = replace(data, drifted_share=DRIFTED_SHARE)
    copies = distorted_shapes(data, reader.lags, rows, reader.standardize, reader.pool)[0].numpy()
    anchors = _anchors(copies, ANCHORS)
    while data.drifts and len(anchors) < MAX_ANCHORS:
        if np.quantile(vq(copies, anchors)[1], TYPICAL_SHARE) < COVERED:
            break
        anchors = _anchors(copies, 2 * len(anchors))
    return anchors


@torch.no_grad()
def with_distance(data: TrainingSet, reader: PhaseReader) -> TrainedReader:
    """Fit the measure of distance, and the limit on it."""
    rows = data.rows(reader.lags, False, CHECKED_WINDOWS)
    features = reader.features(data.examples, rows)
    shapes = UnitLength()(features)
    misfits = vq(shapes.numpy(), _anchors(shapes.numpy(), ROUGH_ANCHORS))[1]
    typical = rows[misfits <= np.quantile(misfits, TYPICAL_SHARE)]
    anchors = _covering_anchors(data, reader, typical)
    smallest, largest = np.quantile(LogSize()(features).numpy(), [0.02, 0.98])
    sizes = float(smallest - SIZE_MARGIN), float(largest + SIZE_MARGIN)
    distance = WindowDistance(anchors, sizes)
    distances = distance(features, shapes).clamp(min=0).sqrt().numpy()
    usual, rare = np.quantile(distances, [TYPICAL_SHARE, 0.995])
    limit = np.clip(LIMIT_MARGIN * usual, MIN_LIMIT, max(NOISE_DISTANCE, rare))
    return TrainedReader(data, reader, WindowStep(reader, distance), float(limit))
