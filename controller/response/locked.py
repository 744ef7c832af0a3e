"""Fit the phase equation under a stimulus that repeats or changes slowly, as a sinusoid does.

The cycles lock to such a stimulus, so a path that knew its cycle's end would explain that end by
itself. Here each path runs free from its start, and Z is chosen so that it ends on time. The
stimulus shows little of Z's fine detail, which would then fit whatever the equation leaves out.
So the fit starts smooth, and a penalty is eased only while that clearly helps.
"""

import math

import numpy as np

from controller.arrays import Array
from controller.outliers import outlier_weights
from controller.response.curve import ORDERS, PRODUCTS, Curve, Fit
from controller.response.cycles import FOLDS, DrivenCycles, folds
from controller.response.regression import MIN_PRIOR, blocks, without_rates

VARIANCES = np.append((1 + (ORDERS / 2) ** 2) ** -2, 1)  # of each shape, in a typical Z
KINDS = np.array([np.append(VARIANCES[:-1] ** p, jump) for p in (1, 2) for jump in (1, 0.01)])
PENALTIES = 0.3 * 0.2 ** np.arange(9)  # beside the weight of the data on the best seen shape
UNTESTED = 2  # penalties are taken without a test, since the first shrinks even a clear Z
STEPS_A_PENALTY = 2  # of Gauss and Newton
STEP_SHARES = (1.0, 0.4, 0.1)  # a full step overshoots where a cycle is about to skip a beat
WORTHWHILE = 0.01  # of the variance explained, or of that left if it is less
SURELY = 2.0  # standard errors by which easing must help the blocks that were not fitted
BLOCKS = 12  # at least so many parts of the data show how far errors go together,
MAX_BLOCKS = 256  # and more would only take time


class _Iterate:
    """A Z and the trials' periods, with the residuals of the cycles and their Jacobian."""

    def __init__(self, cycles: DrivenCycles, basis: Array, coefficients: Array, periods: Array):
        self.cycles, self.basis = cycles, basis
        self.coefficients, self.periods = coefficients, periods
        by_input, every = coefficients.reshape(len(cycles.varies), -1), np.arange(len(cycles.real))
        self.lengths, by_shape, self.by_rate = cycles.run(basis, by_input, periods, every)
        self.by_shape = by_shape.reshape(len(by_shape), -1)
        self.misses = math.tau * (self.lengths - cycles.lengths) / periods[cycles.groups]

    def misfit(self, weights: Array) -> float:
        return float(np.mean((weights * self.misses) ** 2))

    def table(self, weights: Array) -> tuple[Array, Array]:
        """`without_rates` of the shapes' columns, and last the misses."""
        table = np.column_stack([self.by_shape, self.misses]) * weights[:, None]
        return without_rates(self.by_rate * weights, table, self.cycles.groups)

    def step(self, table: Array, penalty: Array) -> Array:
        gram = table.T @ table / len(table)
        pull = gram[:-1, -1] - penalty * self.coefficients
        return np.linalg.solve(gram[:-1, :-1] + np.diag(penalty), pull)

    def improved(self, weights: Array, penalty: Array) -> "_Iterate":
        table, slopes = self.table(weights)
        step = self.step(table, penalty)
        speed_ups = np.clip(slopes @ np.append(-step, 1) / math.tau, -0.5, 0.5)
        cost = self.misfit(weights) + penalty @ self.coefficients**2
        for share in STEP_SHARES:
            coefficients = self.coefficients + share * step
            periods = self.periods * np.exp(-share * speed_ups)
            guess = _Iterate(self.cycles, self.basis, coefficients, periods)
            if guess.misfit(weights) + penalty @ coefficients**2 < cost:
                return guess
        return self


def _block_starts(cycles: DrivenCycles) -> Array:
    """Where the equation is not exact, a trial's cycles all err alike. So trials are blocks."""
    starts = np.diff(cycles.groups, prepend=-1) != 0
    if starts.sum() < BLOCKS:
        starts[:: max(len(starts) // BLOCKS, 1)] = True
    return np.flatnonzero(starts)[:: starts.sum() // MAX_BLOCKS + 1]


def _unseen_misfits(guess: _Iterate, table: Array, penalty: Array) -> Array:
    """[blocks]: each one's squared misses, had the others alone been fitted under `penalty`."""
    parts = np.split(table, _block_starts(guess.cycles)[1:])
    own = np.array([part.T @ part for part in parts]) / len(table)
    rest = own.sum(axis=0) - own
    pulls = rest[:, :-1, -1:] - (penalty * guess.coefficients)[:, None]
    steps = np.linalg.solve(rest[:, :-1, :-1] + np.diag(penalty), pulls)[:, :, 0]
    weights = np.column_stack([-steps, np.ones(len(own))])
    return np.einsum("ka,kab,kb->k", weights, own, weights)


def _surely_helps(guess: _Iterate, weights: Array, penalty: Array, eased: Array) -> bool:
    table, _ = guess.table(weights)
    gains = _unseen_misfits(guess, table, penalty) - _unseen_misfits(guess, table, eased)
    return bool(gains.mean() > SURELY * gains.std() / math.sqrt(len(gains)))


def _covariance(guess: _Iterate, table: Array, penalty: Array, powers: Array) -> Array:
    """[inputs, SHAPES, SHAPES]: from the cycles' scatter, and what the penalty smooths away."""
    rows, inputs, columns = len(table), len(powers), table[:, :-1]
    gram = columns.T @ columns / rows
    inverse = np.linalg.inv(gram + np.diag(penalty))
    pulls = columns * table[:, -1:]
    joint = np.add.reduceat(pulls - pulls.mean(axis=0), _block_starts(guess.cycles))
    together, apart = (np.sum(own.T @ own * inverse) for own in (joint, pulls))
    free = max(rows - len(guess.periods) - np.sum(gram * inverse), 1)
    noise = np.sum(table[:, -1] ** 2) / free / rows * max(together / (apart + 1e-300), 1)

    # How much is smoothed away depends on how much detail Z has, which the data may show.
    fitted = guess.coefficients.reshape(inputs, -1)
    pull = (gram @ guess.coefficients + columns.T @ table[:, -1] / rows) / noise
    kept, priors, costs = blocks(inverse @ gram, inputs), [], []  # what smoothing keeps of a Z
    for typical in KINDS * guess.basis.any(axis=0):
        shown = np.einsum("iab,ac,icb,b->i", kept, PRODUCTS, kept, typical, optimize=True)
        sizes = np.sum(fitted @ PRODUCTS * fitted, axis=1) / (shown + 1e-300)
        priors.append(np.outer(np.maximum(sizes, MIN_PRIOR**2 * noise / powers), typical).ravel())
        root = np.sqrt(priors[-1])
        precision = gram * np.outer(root, root) / noise + np.eye(len(root))
        explained = root * pull @ np.linalg.solve(precision, root * pull)
        costs.append(np.linalg.slogdet(precision)[1] - explained)
    prior = np.average(priors, axis=0, weights=np.exp((min(costs) - np.array(costs)) / 2))
    covariance = inverse @ (noise * gram + np.diag(penalty**2 * prior)) @ inverse
    return blocks(covariance, inputs)


def fit_locked(cycles: DrivenCycles, basis: Array) -> Fit:
    rows, shape = len(cycles.real), (len(cycles.varies), basis.shape[1])
    first = guess = _Iterate(cycles, basis, np.zeros(math.prod(shape)), cycles.periods)
    powers = np.mean(first.by_shape**2, axis=0).reshape(shape).max(axis=1) + 1e-300
    penalty = np.zeros(len(first.coefficients))
    for tried, strength in enumerate(PENALTIES):
        eased, better = strength * np.outer(powers, 1 / VARIANCES).ravel(), guess
        weights = outlier_weights(guess.misses, 0.5 * guess.misses.std() + 1e-12)
        for _ in range(STEPS_A_PENALTY):
            better = better.improved(weights, eased)
        if tried >= UNTESTED and not _surely_helps(better, weights, penalty, eased):
            break
        left = better.misfit(weights)
        gained, guess, penalty = guess.misfit(weights) - left, better, eased
        if gained <= WORTHWHILE * min(left, first.misfit(weights) - left):
            break
    table, _ = guess.table(weights)
    base = guess.coefficients - guess.step(table, penalty)
    others = [base + guess.step(table[folds(rows) != k], penalty) for k in range(FOLDS)]
    held_out = cycles.held_out(basis, np.reshape(others, (FOLDS, *shape)), guess.periods)
    return Fit(
        Curve(guess.coefficients.reshape(shape), _covariance(guess, table, penalty, powers)),
        leads=np.zeros(len(cycles.owners)),
        periods=guess.periods,
        explained=max(cycles.share_explained(guess.lengths), 0.0),
        predicted=cycles.share_explained(held_out),
        cycles=rows,
    )
