"""How far a window is from those trained on, so that artefacts and silence can be flagged."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from scipy.cluster.vq import kmeans2, vq

from controller.arrays import Array
from trainer.causal.window.learning import (
    CHECKED_WINDOWS,
    PhaseReader,
    TrainingSet,
    distorted_shapes,
)
from trainer.causal.window.networks import LogSize, Shape, WindowDistance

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


def _anchors(shapes: Array, count: int) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it keeps its place
        return kmeans2(shapes, shapes[:count], iter=6, minit="matrix")[0]


def _covering_anchors(data: TrainingSet, reader: PhaseReader, rows: Array) -> Array:
    """No more than the drifts need, since more would also lie nearer to artefacts."""
    if data.drifts:
        data = replace(data, drifts=replace(data.drifts, share=DRIFTED_SHARE))
    copies = distorted_shapes(data, reader.lags, rows, reader.standardize, reader.pool)[0].numpy()
    anchors = _anchors(copies, ANCHORS)
    while data.drifts and len(anchors) < MAX_ANCHORS:
        if np.quantile(vq(copies, anchors)[1], TYPICAL_SHARE) < COVERED:
            break
        anchors = _anchors(copies, 2 * len(anchors))
    return anchors


@torch.no_grad()
def fit_distance(data: TrainingSet, reader: PhaseReader) -> tuple[WindowDistance, float]:
    """The measure of distance, and the limit on it."""
    rows = data.rows(reader.lags, False, CHECKED_WINDOWS)
    features = reader.features(data.examples, rows)
    shapes = Shape()(features)
    misfits = vq(shapes.numpy(), _anchors(shapes.numpy(), ROUGH_ANCHORS))[1]
    typical = rows[misfits <= np.quantile(misfits, TYPICAL_SHARE)]
    anchors = _covering_anchors(data, reader, typical)
    smallest, largest = np.quantile(LogSize()(features).numpy(), [0.02, 0.98])
    sizes = float(smallest - SIZE_MARGIN), float(largest + SIZE_MARGIN)
    distance = WindowDistance(anchors, sizes)
    distances = distance(features, shapes).clamp(min=0).sqrt().numpy()
    usual, rare = np.quantile(distances, [TYPICAL_SHARE, 0.995])
    limit = np.clip(LIMIT_MARGIN * usual, MIN_LIMIT, max(NOISE_DISTANCE, rare))
    return distance, float(limit)
