"""The two optimizers: Adam to get near a minimum, Levenberg–Marquardt to reach it."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.linalg
import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from controller.arrays import Array

Tick = Callable[[float], None]  # told the fraction done
Linearization = tuple[float, Array, Array]  # the loss, JᵀJ and Jᵀr

FIRST_DAMPING = 1e-3  # of the mean curvature
LEAST_DAMPING = 1e-8  # below this, a float32 JᵀJ is rounding noise
ATTEMPTS_A_STEP = 8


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
    """[rows, parameters]: the gradient of each row's scalar `read(output)`, in one backward pass."""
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


def normal_equations(jacobian: Tensor, residuals: Tensor) -> Linearization:
    matrix, vector = jacobian.cpu().numpy(), residuals.detach().cpu().numpy()
    # NumPy knows that this product is symmetric, which makes it three times as fast as PyTorch's.
    return float(vector @ vector), matrix.T @ matrix, matrix.T @ vector


def levenberg_marquardt(
    network: nn.Module,
    linearize: Callable[[], Linearization],
    loss: Callable[[], float],
    steps: int,
    tick: Tick,
) -> None:
    """Minimize a sum of squares. `linearize` may draw a new batch, which `loss` must then use."""
    parameters = list(network.parameters())
    damping = FIRST_DAMPING
    for step in range(steps):
        before, curvature, gradient = linearize()
        start = parameters_to_vector(parameters).detach()
        for _ in range(ATTEMPTS_A_STEP):
            move = _damped_move(curvature, gradient, damping)
            if move is not None:
                vector_to_parameters(start - torch.from_numpy(move).to(start), parameters)
                with torch.no_grad():
                    if loss() < before:
                        damping = max(damping / 2, LEAST_DAMPING)
                        break
            damping *= 4
        else:
            vector_to_parameters(start, parameters)
            return
        tick((step + 1) / steps)


def _damped_move(curvature: Array, gradient: Array, damping: float) -> Array | None:
    damped = curvature.copy()
    damped.flat[:: len(damped) + 1] += damping * np.trace(curvature) / len(curvature)
    try:
        factor = scipy.linalg.cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return scipy.linalg.cho_solve(factor, gradient, check_finite=False)
