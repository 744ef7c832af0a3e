"""The optimizers: Adam to get near a minimum, and Levenberg–Marquardt to reach it.

SOAP is for networks with too many weights for the second.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters
from torch.optim.adam import adam as adam_step

from controller.arrays import Array

Tick = Callable[[float], None]  # told the fraction done

RISING_SHARE = 0.15  # of Adam's steps
ADAM: dict[str, Any] = {"beta2": 0.999, "eps": 1e-8, "weight_decay": 0, "fused": True}
ADAM |= {"amsgrad": False, "maximize": False}
FIRST_DAMPING = 1e-3  # of the mean curvature
MIN_DAMPING = 1e-7  # below this, a float32 JᵀJ is rounding noise
MAX_DAMPING = 1.0
ATTEMPTS_A_STEP = 6
TINY = 1e-30
MOMENTUM, MEMORY = 0.95, 0.99  # SOAP's: how much of the gradient's mean, and of its squares, stays
STEPS_A_BASIS = 50  # its eigenbases are costly, and change slowly


class Linearization(NamedTuple):
    jacobian: Tensor  # [rows, parameters]
    residuals: Callable[[], Tensor]  # [rows], at whatever the parameters are when it is called


def robust_loss(misses: Tensor) -> Tensor:
    """Of a batch [rows, columns]: squares for ordinary errors, and sizes for large ones."""
    usual = misses.detach()[:64].abs().median(dim=0).values
    return (misses * misses + 4 * usual * usual + 1e-14).sqrt().mean()


def _one_cycle(step: int, steps: int, peak: float) -> tuple[float, float]:
    """The rate and the momentum of PyTorch's `OneCycleLR`: one rises and falls, one the reverse."""
    top = RISING_SHARE * steps - 1
    if step <= top:
        done, ends = step / top, [(peak / 25, peak), (0.95, 0.85)]
    else:
        done, ends = (step - top) / (steps - 1 - top), [(peak, peak / 25 / 1e4), (0.85, 0.95)]
    rate, momentum = (
        end + (start - end) / 2 * (math.cos(math.pi * done) + 1) for start, end in ends
    )
    return rate, momentum


def adam(
    parameters: Iterable[Tensor], loss: Callable[[], Tensor], steps: int, peak: float, tick: Tick
) -> None:
    """Minimize `loss`, which draws a batch each time, at a rate that rises to `peak` and falls."""
    # Not the optimizer class, which takes seconds to import PyTorch's compiler and never uses it.
    weights = list(parameters)
    means, squares = ([torch.zeros_like(each) for each in weights] for _ in range(2))
    counts = [each.new_zeros(()) for each in weights]
    for step in range(steps):
        rate, momentum = _one_cycle(step, steps, peak)
        slopes = list(torch.autograd.grad(loss(), weights))
        with torch.no_grad():
            adam_step(weights, slopes, means, squares, [], counts, lr=rate, beta1=momentum, **ADAM)
        if step % 50 == 0:
            tick(step / steps)


class _Rotated:
    """One weight matrix's state in SOAP."""

    def __init__(self, weights: Tensor):
        self.mean, self.square = torch.zeros_like(weights), torch.zeros_like(weights)
        self.spreads = [weights.new_zeros(size, size) for size in weights.shape]
        self.bases = self.spreads

    def move(self, slope: Tensor, step: int) -> Tensor:
        for spread, side in zip(self.spreads, (slope, slope.T), strict=True):
            spread.addmm_(side, side.T, beta=MEMORY, alpha=1 - MEMORY)
        if step % STEPS_A_BASIS == 0 or (step < STEPS_A_BASIS and step.bit_count() == 1):
            self.bases = [torch.linalg.eigh(each.double())[1].float() for each in self.spreads]
        left, right = self.bases
        self.mean.lerp_(slope, 1 - MOMENTUM)
        rotated, mean = left.T @ torch.stack([slope, self.mean]) @ right
        self.square.lerp_(rotated * rotated, 1 - MEMORY)
        unbiased = math.sqrt(1 - MEMORY**step) / (1 - MOMENTUM**step)
        return left @ (unbiased * mean / (self.square.sqrt() + 1e-12)) @ right.T


def soap(
    parameters: Iterable[Tensor],
    loss: Callable[[int], Tensor],
    steps: int,
    tick: Tick,
    peak: float = 5e-3,
) -> None:
    """Adam in the eigenbases of each matrix's gradients (Vyas et al., arXiv:2409.11321).

    `loss` is told the step, and `peak` is the highest learning rate.
    """
    weights = list(parameters)
    states = [_Rotated(each.detach().view(-1, each.shape[-1])) for each in weights]
    for step in range(steps):
        rate = peak * min(1, (step + 1) / 100, (1.25 * (1 - step / steps)) ** 1.5)
        slopes = torch.autograd.grad(loss(step), weights)
        if not all(slope.sum().isfinite() for slope in slopes):  # a wild batch
            continue
        with torch.no_grad():
            for each, slope, state in zip(weights, slopes, states, strict=True):
                each.sub_(state.move(slope.view_as(state.mean), step + 1).view_as(each), alpha=rate)
        if step % 50 == 0:
            tick(step / steps)


def parameter_jacobian(network: nn.Module, values: Callable[[], Tensor]) -> Tensor:
    """[rows, parameters]: the gradient of each of `values()`, in one backward pass.

    All the parameters must be in dense layers. Each may run many times, on the same rows.
    """
    inputs: dict[nn.Module, list[Tensor]] = defaultdict(list)
    outputs: dict[nn.Module, list[Tensor]] = defaultdict(list)

    def record(layer: nn.Module, arguments: tuple[Tensor], output: Tensor) -> None:
        inputs[layer].append(arguments[0].detach())
        outputs[layer].append(output)

    layers = [layer for layer in network.modules() if isinstance(layer, nn.Linear)]
    with ExitStack() as hooks, torch.enable_grad():
        for layer in layers:
            hooks.enter_context(layer.register_forward_hook(record))
        found = values()
        slopes = iter(torch.autograd.grad(found.sum(), [y for at in layers for y in outputs[at]]))
    sizes = [weights.numel() for weights in network.parameters()]
    jacobian = found.new_empty(len(found), sum(sizes))
    blocks = iter(jacobian.split(sizes, dim=1))
    for layer in layers:
        slope = torch.stack([next(slopes) for _ in outputs[layer]], dim=2)
        next(blocks).copy_(torch.bmm(slope, torch.stack(inputs[layer], dim=1)).flatten(1))
        next(blocks).copy_(slope.sum(dim=2))
    return jacobian


def levenberg_marquardt(
    network: nn.Module, linearize: Callable[[], Linearization], steps: int, damping: float
) -> float:
    """Minimize a sum of squares, which `linearize` may redraw or reweigh at each step.

    Returns the damping to carry on with.
    """
    parameters = list(network.parameters())
    for _ in range(steps):
        problem = linearize()
        with torch.no_grad():
            damping = _descend(parameters, problem, damping)
    return damping


def damped_factor(curvature: Array, damping: float) -> tuple[Array, bool]:
    """Cholesky's factor, damped halfway between Levenberg's way and Marquardt's."""
    damped, diagonal = curvature.copy(), curvature.diagonal()
    damped.flat[:: len(damped) + 1] += damping * np.sqrt(diagonal * diagonal.mean() + TINY)
    return scipy.linalg.cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)


def _descend(parameters: list[nn.Parameter], problem: Linearization, damping: float) -> float:
    start = parameters_to_vector(parameters)

    def residuals_after(move: Array) -> Array:
        vector_to_parameters(start + torch.from_numpy(move).to(start), parameters)
        return problem.residuals().cpu().numpy()

    jacobian, before = problem.jacobian.cpu().numpy(), problem.residuals().cpu().numpy()
    # NumPy knows that this product is symmetric, which makes it three times as fast as PyTorch's.
    curvature = jacobian.T @ jacobian
    gradient = before @ jacobian
    for _ in range(ATTEMPTS_A_STEP):
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            solve = partial(
                scipy.linalg.cho_solve, damped_factor(curvature, damping), check_finite=False
            )
            move = -solve(gradient)
            # Geodesic acceleration (Transtrum and Sethna, 2012): bend the step to follow the
            # narrow valley. It takes about a fifth of the steps to the same error.
            move -= solve((residuals_after(move) - before - jacobian @ move) @ jacobian)
            after = residuals_after(move)
            if after @ after < before @ before:
                return max(damping / 3, MIN_DAMPING)
        damping *= 3
    vector_to_parameters(start, parameters)
    return min(damping, MAX_DAMPING)
