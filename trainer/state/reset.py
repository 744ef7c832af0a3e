"""A reset, learned through the field: a plane that the flow reaches, and where it lands from there.

The plane is not quite the oscillator's threshold, which samples may never show. It lies a small
part of a step before it, and the landing makes up for the difference.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.optimize import minimize
from scipy.special import expit
from torch import Tensor

from controller.arrays import Array
from controller.runge_kutta import runge_kutta
from trainer.state.field import VectorField
from trainer.state.samples import Samples, sizes

STEPS = 4  # of Runge–Kutta, on each side of the reset
SHORT_OF_PLANE = 0.97  # of the last samples before a reset; the rest are too few to show the field
BYSTANDERS = 5000  # states from anywhere, which the plane must leave on its near side
SQUARENESS = 0.1  # keeps the plane square to the flow where the data does not tilt it
SLOWEST_APPROACH = 0.05  # of the usual speed; a state that grazes the plane has no sure time
WILD = 6.0  # times the usual miss; a crossing that misses by more counts for less
NEAR = 0.3  # standard deviations; further crossings count for less, as Z lives on the cycle
ROBUST_ROUNDS = 8


@dataclass(frozen=True)
class Threshold:
    normal: Tensor  # [channels], of length one, towards the far side
    axes: Tensor  # [channels, channels - 1], within the plane
    point: Tensor  # [channels]: about where the cycle meets the plane
    speed: float  # with which states usually come up to it

    def height(self, states: Tensor) -> Tensor:
        """How far each state is past the plane."""
        return (states - self.point.to(states)) @ self.normal.to(states)

    def reach(self, field: VectorField, states: Tensor) -> tuple[Tensor, Tensor]:
        """Where and when each state meets the plane, in the future or in the past.

        It integrates over the height, not the time (Hénon, 1982), so as not to overshoot a spike.
        """

        def slope(rows: Tensor) -> Tensor:
            velocities = field(rows[:, :-1])
            rises = (velocities @ self.normal.to(rows)).clamp(min=SLOWEST_APPROACH * self.speed)
            return torch.cat([velocities, torch.ones_like(rows[:, :1])], dim=1) / rises[:, None]

        timed = torch.cat([states, torch.zeros_like(states[:, :1])], dim=1)
        timed = runge_kutta(slope, timed, -self.height(states)[:, None], STEPS)
        return timed[:, :-1], timed[:, -1]

    def features(self, states: Tensor) -> Tensor:
        """1, the place within the plane, and its squares, which level off far from the cycle."""
        offsets = (states - self.point.to(states)) @ self.axes.to(states)
        return torch.cat([torch.ones_like(states[:, :1]), offsets, offsets.tanh() ** 2], dim=1)


@dataclass(frozen=True)
class ResetSteps:
    """The steps of the data that hold a reset."""

    before: Tensor  # [crossings, channels]
    after: Tensor
    weights: Tensor  # [crossings]
    time: float


@dataclass(frozen=True)
class Reset:
    threshold: Threshold
    crossings: ResetSteps
    landing: Tensor  # [features, channels]
    # Each crossing's residual moves `landing` by this much, which the bootstrap gives random signs.
    influences: Tensor  # [crossings, features, channels]

    def land(self, states: Tensor) -> Tensor:
        """From states on the plane."""
        return self.threshold.features(states) @ self.landing.to(states)

    def across(self, field: VectorField, states: Tensor, time: float) -> Tensor:
        """Where states near the plane are after `time`, in which they are reset."""
        peaks, waits = self.threshold.reach(field, states)
        return runge_kutta(field, self.land(peaks), (time - waits)[:, None], STEPS)

    def saltation(self, field: VectorField, state: Tensor) -> tuple[Tensor, Tensor]:
        """Where a state [channels] on the plane lands, and what becomes of a small offset."""
        landed = self.land(state[None])
        slopes = torch.autograd.functional.jacobian(lambda at: self.land(at[None])[0], state)
        before, after = field(state[None])[0], field(landed)[0]
        normal = self.threshold.normal.to(state)
        return landed[0], slopes + torch.outer(after - slopes @ before, normal / (normal @ before))

    def varied(self, field: VectorField, nudge: float, random: np.random.Generator) -> "Reset":
        """Fitted again through `field`, with `nudge` times its residuals added under any signs."""
        again = _fit_landing(field, self.threshold, self.crossings)
        signs = nudge * random.choice([-1.0, 1.0], len(self.influences))
        change = torch.tensordot(torch.from_numpy(signs), self.influences, dims=1)
        return replace(again, landing=again.landing + change)


def _normal(near: Array, far: Array, stride: Array) -> Array:
    """Of the plane between two sets of states, by logistic regression. `stride` leads across it."""
    length = np.linalg.norm(stride)
    ahead, points = stride / length, (np.r_[near, far] - np.median(far, axis=0)) / length
    rows = np.c_[points, np.ones(len(points))]
    rows[: len(near)] *= -1

    def loss(plane: Array) -> tuple[float, Array]:
        margins, tilt = rows @ plane, plane[:-1] - (plane[:-1] @ ahead) * ahead
        pull = SQUARENESS * len(far) * np.r_[tilt, 0]
        return np.logaddexp(0, -margins).sum() + pull @ plane / 2, pull - expit(-margins) @ rows

    normal = minimize(loss, np.r_[ahead, 0], jac=True, method="BFGS").x[:-1]
    return np.asarray(normal / np.linalg.norm(normal))


@torch.no_grad()
def _find_threshold(
    field: VectorField, samples: Samples, jumps: Array, random: np.random.Generator
) -> Threshold:
    """Between the data and where its last samples were heading."""
    jumps = jumps[~samples.ends[jumps - 1]]
    last = samples.states[jumps].astype(float)
    strides = last - samples.states[jumps - 1]
    near = np.r_[last, samples.states[samples.draw(BYSTANDERS, random)]]
    normal = _normal(near, last + strides, strides.mean(axis=0))
    # The reset comes half a step after the last sample, on average. Noise does not bias that.
    middle = torch.from_numpy(np.median(last, axis=0, keepdims=True))
    point = (middle + field.change(middle, samples.step / 2, STEPS))[0].numpy()
    if not point @ normal < (top := np.quantile(last @ normal, SHORT_OF_PLANE)):
        point = np.median(last[last @ normal >= top], axis=0)
        point += (top - point @ normal) * normal
    speed = float(np.mean(strides @ normal)) / samples.step
    axes = null_space([normal])
    return Threshold(torch.tensor(normal), torch.tensor(axes), torch.tensor(point), speed)


@torch.no_grad()
def _fit_landing(field: VectorField, threshold: Threshold, crossings: ResetSteps) -> Reset:
    """Follow each crossing to the reset from both ends, and regress one side on the other."""
    peaks, waits = threshold.reach(field, crossings.before)
    origins = runge_kutta(field, crossings.after, (waits - crossings.time)[:, None], STEPS)
    sound = torch.cat([peaks, origins], dim=1).abs().amax(dim=1, keepdim=True) < 1e2
    features, landed = (
        torch.where(sound, part, 0).numpy() for part in (threshold.features(peaks), origins)
    )
    offsets = sizes(features[:, 1 : landed.shape[1]])
    weights = crossings.weights.numpy() * sound[:, 0].numpy() / (1 + offsets / NEAR)
    robust = weights
    for _ in range(ROBUST_ROUNDS):
        solver = np.linalg.pinv(features * robust[:, None], rcond=1e-6) * robust
        residuals = landed - features @ (landing := solver @ landed)
        misses = sizes(residuals)
        usual = np.quantile(misses, 0.5, weights=weights**2, method="inverted_cdf")
        robust = weights / np.sqrt(1 + (misses / (WILD * usual + 1e-9)) ** 2)
    influences = solver.T[:, :, None] * residuals[:, None]
    return Reset(threshold, crossings, torch.from_numpy(landing), torch.from_numpy(influences))


def fit_reset(field: VectorField, samples: Samples, random: np.random.Generator) -> Reset:
    """`field` is in double precision, on the CPU."""
    jumps = samples.jumps[~samples.held_out[samples.jumps]]
    before, after = (torch.from_numpy(samples.states[at]).double() for at in (jumps, jumps + 1))
    # Most crossings are on the cycle, and the few off it are all that shows the reset's slope.
    weights = torch.from_numpy(np.sqrt(samples.rarity[jumps + 1]))
    threshold = _find_threshold(field, samples, jumps, random)
    return _fit_landing(field, threshold, ResetSteps(before, after, weights, samples.step))
