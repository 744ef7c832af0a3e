"""Choose a window of past samples, and train a small network to read the phase from its shape."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from controller.arrays import Array
from controller.model.manifest import MAX_LAG
from trainer.autoencoder import Standardize, as_tensor, perceptron
from trainer.causal.graphs import Project, squared_size
from trainer.causal.layout import bin_shares, crowded
from trainer.causal.window.augmentation import TrainingSet, distorted_windows
from trainer.causal.window.examples import WindowExamples, chunks
from trainer.optimize import Tick, adam

SPANS = (0.5, 0.9, 1.3, 1.7)  # the window lengths that are tried, in periods
ALWAYS_AFFORDABLE = 0.9  # periods: under 5% of the fewest cycles that are trained on
LOST_SHARE = 0.035  # of a trajectory, while its first window fills
PROBE_LOST_SHARE = 0.2  # a probe is made for serving, and only a long window shows a drifting rate
MAX_COLUMNS = 768  # of a state: each costs the daemon time on every tick
MIN_LAGS, MAX_LAGS = 24, 384
MIN_BINS, MAX_BINS = 12, 48  # local means. One channel alone gets the most

MAX_FEATURES = 48
HIDDEN = (64, 64, 64)
BATCH = 256
RATE = 1e-2
WHITENING_FLOOR = 0.02  # of the largest variance: fainter directions are mostly noise
SMALL_ERROR = 0.05  # rad; larger errors count linearly, so that artefacts do not steer the fit
STEPS_A_SAMPLE = 2
CHECKED_WINDOWS = 8000
SOFTNESS = 0.2  # of the usual size: a fainter window is not magnified, since it is mostly noise
BRIEF_RESOLUTION = 0.025  # rad: brief training cannot tell smaller errors apart
WORTH_A_LONGER_WINDOW = 0.92  # of the shorter one's error


def candidate_lags(
    period: float, cycles_a_trajectory: float, channels: int, probed: bool
) -> list[Array]:
    """The lags of each window worth trying, shortest first. `period` is in samples."""
    longest = max(
        ALWAYS_AFFORDABLE, (PROBE_LOST_SHARE if probed else LOST_SHARE) * cycles_a_trajectory
    )
    count = int(np.clip(MAX_COLUMNS // channels, MIN_LAGS, MAX_LAGS))
    spans = {int(np.clip(span * period, 3, MAX_LAG)) for span in SPANS if span <= longest}
    return [crowded(span, count) for span in sorted(spans)]


def _pooling(lags: Array, weights: Array) -> Array:
    """[lags × channels, bins × channels]: local means, less the window's own mean.

    The features' sum of squares is the window's variance over time, averaged over the channels
    with these `weights`.
    """
    bins = max(MIN_BINS, round(MAX_BINS / np.sqrt(len(weights))))
    shares = bin_shares(lags, bins)
    means = shares / shares.sum(axis=0) - shares.sum(axis=1, keepdims=True)
    return np.kron(means * np.sqrt(shares.sum(axis=0)), np.diag(np.sqrt(weights / weights.sum())))


@dataclass(frozen=True)
class Effort:
    windows: int
    steps: int


BRIEF = Effort(windows=8_000, steps=500)
FULL = Effort(windows=60_000, steps=6_000)


class UnitLength(nn.Module):
    """Scales a window's features to about unit length, which leaves its *shape*."""

    def forward(self, features: Tensor) -> Tensor:
        return features / (squared_size(features) + SOFTNESS**2).sqrt()


@dataclass(frozen=True)
class PhaseReader:
    lags: Array
    standardize: Standardize
    pool: nn.Module  # standardized window to features
    network: nn.Sequential  # features to (Y1, Y2)

    @torch.no_grad()
    def features(self, examples: WindowExamples, rows: Array) -> Tensor:
        windows = (examples.windows(chunk, self.lags) for chunk in chunks(rows))
        return torch.cat([self.pool(self.standardize(as_tensor(chunk))) for chunk in windows])

    @torch.no_grad()
    def errors(self, examples: WindowExamples, rows: Array) -> Array:
        """In radians, against the phase that hindsight gives."""
        points = self.network(self.features(examples, rows)).numpy()
        return np.angle((points[:, 0] + 1j * points[:, 1]) * np.exp(-1j * examples.phases[rows]))


@dataclass(frozen=True)
class TrainedReader:
    data: TrainingSet
    reader: PhaseReader
    step: nn.Module
    distance_limit: float


def _principal_axes(rows: Array) -> tuple[Array, Array]:
    """The largest mean squares [axes] and their directions [columns, axes]."""
    powers, directions = np.linalg.eigh(rows.T @ rows / len(rows))
    return powers[-MAX_FEATURES:].clip(0), directions[:, -MAX_FEATURES:]


def _front_end(data: TrainingSet, lags: Array) -> tuple[Standardize, Project]:
    """Maps from raw windows to features of about unit length."""
    waveform = data.waveform
    center, spread = np.tile(waveform.center, len(lags)), np.tile(waveform.spread, len(lags))
    matrix = _pooling(lags, waveform.reliability)
    windows = data.examples.windows(data.rows(lags, False, CHECKED_WINDOWS // 2), lags)
    pooled = (windows - center) / spread @ matrix
    sizes = np.linalg.norm(pooled, axis=1, keepdims=True)
    usual = np.quantile(sizes, 0.6)
    _, directions = _principal_axes(pooled / np.maximum(sizes, usual))
    return Standardize(center, spread), Project(matrix @ directions / usual)


def train_network(
    data: TrainingSet, inputs: Tensor, phases: Array, effort: Effort, tick: Tick
) -> nn.Sequential:
    """A network, on the CPU, that takes these inputs to (cos, sin) of their phases."""
    device = data.device
    inputs, targets = inputs.to(device), as_tensor(np.c_[np.cos(phases), np.sin(phases)], device)
    network = perceptron([inputs.shape[1], *HIDDEN, 2]).to(device)

    def loss() -> Tensor:
        batch = torch.from_numpy(data.random.integers(len(phases), size=BATCH)).to(device)
        misses = network(inputs[batch]) - targets[batch]
        return ((misses * misses).sum(dim=1) + SMALL_ERROR**2).sqrt().mean()

    adam(network.parameters(), loss, effort.steps, RATE, tick)
    return network.cpu()


def distorted_shapes(
    data: TrainingSet, lags: Array, rows: Array, *front_end: nn.Module
) -> tuple[Tensor, Array]:
    """The shapes of altered copies of these windows, and their phases."""
    to_shape = nn.Sequential(*front_end, UnitLength())
    copies = (distorted_windows(data, chunk, lags) for chunk in chunks(rows))
    shapes, phases = zip(*((to_shape(as_tensor(x)), own) for x, own in copies), strict=True)
    return torch.cat(shapes), np.concatenate(phases)


def train_reader(data: TrainingSet, lags: Array, effort: Effort, tick: Tick) -> PhaseReader:
    standardize, pool = _front_end(data, lags)
    rows = data.rows(lags, False, effort.windows)
    shapes, phases = distorted_shapes(data, lags, rows, standardize, pool)
    powers, directions = _principal_axes(shapes.double().numpy())
    whiten = Project(directions / np.sqrt(powers + WHITENING_FLOOR * powers.max()))
    # A few hundred samples would be learned by heart, distortions and all.
    steps = min(effort.steps, max(BRIEF.steps, STEPS_A_SAMPLE * len(np.unique(rows))))
    effort = replace(effort, steps=steps)
    network = train_network(data, whiten(shapes), phases, effort, tick)
    return PhaseReader(lags, standardize, pool, nn.Sequential(UnitLength(), whiten, network))


def choose_lags(data: TrainingSet, candidates: list[Array], tick: Tick) -> tuple[Array, float]:
    """The shortest window that no longer one clearly beats, and its mean held-out error."""
    rows = data.rows(candidates[-1], True, CHECKED_WINDOWS)
    errors = []
    for done, lags in enumerate(candidates):
        tick(done / len(candidates))
        reader = train_reader(data, lags, BRIEF, lambda fraction: None)
        errors.append(float(np.abs(reader.errors(data.examples, rows)).mean()))
    if min(errors) < BRIEF_RESOLUTION:  # so regular a rhythm gains from all the past it can get
        return candidates[-1], min(errors)
    chosen = int(np.argmax(WORTH_A_LONGER_WINDOW * np.array(errors) <= min(errors)))
    return candidates[chosen], errors[chosen]
