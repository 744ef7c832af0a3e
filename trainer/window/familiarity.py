"""Learn what ordinary windows look like, so that artefacts and silence can be flagged."""

import warnings

import numpy as np
import torch
from scipy.cluster.vq import kmeans2

from trainer.window.learning import CHECKED_WINDOWS, Lesson, PhaseReader
from trainer.window.networks import LogSize, Shape, Unfamiliarity

ANCHORS = 192
SIZE_MARGIN = np.log(1.6)  # beyond the sizes that were seen, at no cost in distance
LEAST_LIMIT = 0.45  # however clean the data; noise is about 0.8 from the nearest shape
LIMIT_MARGIN = 1.2  # over the distance within which 99% of ordinary windows lie


@torch.no_grad()
def learn_familiarity(lesson: Lesson, reader: PhaseReader) -> tuple[Unfamiliarity, float]:
    """The measure of distance, and the limit on it."""
    seen, unseen = (
        reader.features(lesson.examples, lesson.rows(reader.lags, held_out, CHECKED_WINDOWS))
        for held_out in (False, True)
    )
    shapes = Shape()(seen).double().numpy()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it keeps its place
        anchors, _ = kmeans2(shapes, shapes[:ANCHORS], minit="matrix")
    smallest, largest = np.quantile(LogSize()(torch.cat([seen, unseen])).numpy(), [0.01, 0.99])
    distance = Unfamiliarity(anchors, (float(smallest - SIZE_MARGIN), float(largest + SIZE_MARGIN)))
    ordinary = torch.cat([seen, unseen[: len(unseen) // 4]])
    distances = distance(ordinary, Shape()(ordinary)).clamp(min=0).sqrt().numpy()
    return distance, max(LEAST_LIMIT, LIMIT_MARGIN * float(np.quantile(distances, 0.99)))
