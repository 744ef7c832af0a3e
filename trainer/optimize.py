"""The two optimizers: Adam to get near a minimum, Levenberg–Marquardt to reach it."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from controller.arrays import Array

Tick = Callable[[float], None]  # told the fraction done

FIRST_DAMPING = 1e-3  # of the mean curvature
LEAST_DAMPING = 1e-7  # below this, a float32 JᵀJ is rounding noise
MOST_DAMPING = 1.0
ATTEMPTS_A_STEP = 6
TINY = 1e-30


class Linearization(NamedTuple):
    jacobian: Tensor  # [rows, parameters]
    residuals: Callable[[], Tensor]  # [rows], at whatever the parameters are when it is called


def adam(
    parameters: Iterable[Tensor], loss: Callable[[], Tensor], steps: int, rate: float, tick: Tick
) -> None:
    """Minimize `loss`, which draws a batch each time, on a one-cycle schedule peaking at `rate`."""
    optimizer = torch.optim.Adam(parameters, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, rate, steps, pct_start=0.15)
    for step in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
        schedule.step()
        if step % 50 == 0:
            tick(step / steps)


def row_jacobian(network: nn.Sequential, rows: Tensor, read: Callable[[Tensor], Tensor]) -> Tensor:
    """[rows, parameters]: the gradient of each row's `read(output)`, in one backward pass."""
    inputs, outputs = [], []
    for layer in network:
        source, rows = rows, layer(rows)
        if isinstance(layer, nn.Linear):
            inputs.append(source.detach())
            outputs.append(rows)
    slopes = torch.autograd.grad(read(rows).sum(), outputs)
    jacobian = rows.new_empty(len(rows), sum(weights.numel() for weights in network.parameters()))
    blocks = iter(jacobian.split([weights.numel() for weights in network.parameters()], dim=1))
    for source, slope in zip(inputs, slopes, strict=True):
        block = next(blocks).unflatten(1, (slope.shape[1], source.shape[1]))
        torch.mul(slope[:, :, None], source[:, None, :], out=block)
        next(blocks).copy_(slope)
    return jacobian


def levenberg_marquardt(
    network: nn.Module,
    linearize: Callable[[], Linearization],
    steps: int,
    tick: Tick,
    damping: float = FIRST_DAMPING,
) -> float:
    """Minimize a sum of squares, which `linearize` may redraw or reweigh at each step.

    Returns the damping to carry on with.
    """
    parameters = list(network.parameters())
    for step in range(steps):
        problem = linearize()
        with torch.no_grad():
            damping = _descend(parameters, problem, damping)
        tick((step + 1) / steps)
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
                return max(damping / 3, LEAST_DAMPING)
        damping *= 3
    vector_to_parameters(start, parameters)
    return min(damping, MOST_DAMPING)
