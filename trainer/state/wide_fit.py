"""Fit a field to many channels, or to mixed ones.

The narrow field's fit costs the cube of all its weights. Here the outputs share their terms, so
one least-squares problem of a few hundred columns gives tens of thousands of weights.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from controller.arrays import Array, rms
from controller.outliers import outlier_limit, soft_weights
from trainer.autoencoder import as_tensor
from trainer.optimize import Tick, robust_loss, soap
from trainer.state.field import BLOCK, typical_speed
from trainer.state.field_fit import FieldFit
from trainer.state.orbit import NoCycle
from trainer.state.samples import Samples
from trainer.state.validation import sensitivity_error
from trainer.state.wide_field import LearnedTerms, TermGroup, WideField, fixed_terms

POOL, SOLVED_ROWS = 60_000, 24_000
RIDGE = 1e-9  # of a term's mean square: what float32 data can tell apart
WORTH_KEEPING = 1.25  # a group of terms must cut the error on other runs by this factor
JUDGED_AT = 0.8  # the quantile of the errors: lower ones lie on the cycle, where any terms will do
# Errors of the fixed terms, as shares of a typical step. Under the first, a network could add
# nothing. Over the second they are not worth a check of their Z.
EXACT, CLOSE = 1e-3, 0.04
GOOD_ENOUGH = 0.004  # the error of Z that the trajectories show; a network does no better
BENDS, GATES = 128, 32  # about 20,000 weights, which SOAP fits in 40 s
NETWORK_STEPS, BATCH = 6000, 512
CORRECTIONS = 5  # times that the slopes are found anew while the network learns
CHECKING_RUNS = 6  # one run in so many judges the terms


class WideFit(FieldFit):
    field: WideField
    stiffest_step = 2.0  # Runge–Kutta is stable up to 2.8, and this field is costly

    def __init__(self, samples: Samples, random: np.random.Generator, device: torch.device):
        rows = samples.draw(POOL, random)
        super().__init__(samples, random, device, rows)
        self.runs = np.searchsorted(samples.starts, rows, side="right")
        self.inverse = as_tensor(samples.chart.inverse, device)
        self.speed = typical_speed(self.changes, samples.step)
        self.field = WideField(self.speed, self.inverse, [])
        self.fixed = fixed_terms(self.states[:5000], self.states[:5000] @ self.inverse)
        self.error = np.inf  # of the field on the runs that check it, as a share of a step

    def rollout_step(self) -> float:
        return max(self.stable_step, self.longest_step)

    @torch.no_grad()
    def _slopes(self, count: int) -> tuple[Tensor, Tensor]:
        """The middle of each step, and the slope there in units of `speed`.

        By Hermite–Simpson collocation, with the curvature taken from the present field. That is of
        fourth order, and stable where the field is stiff.
        """
        time, field, found = self.samples.step, self.field, []
        for states, changes in zip(
            self.states[:count].split(BLOCK), self.changes[:count].split(BLOCK), strict=True
        ):
            first, last = field(states), field(states + changes)
            bow = time / 8 * (first - last)
            allowed = changes.norm(dim=1, keepdim=True) / 2 / bow.norm(dim=1, keepdim=True)
            middles = states + changes / 2 + bow * allowed.nan_to_num().clamp(max=1)
            found.append((middles, changes / time - (first + last - 2 * field(middles)) / 6))
        middles, slopes = map(torch.cat, zip(*found, strict=True))
        return middles, slopes / self.speed

    def _misses(self, residuals: Array) -> Array:
        """Each row's error in the standardized channels, over the size of a typical slope."""
        spread = (self.speed[:, None] * self.inverse).cpu().numpy()
        return np.linalg.norm(residuals @ spread, axis=1) / np.linalg.norm(spread)

    @torch.no_grad()
    def _problem(self, terms: Sequence[TermGroup]) -> tuple[Array, Array, Array]:
        """Features and slopes, weighed against the field's large errors, and those weights."""
        middles, slopes = self._slopes(SOLVED_ROWS)
        field = WideField(self.speed, self.inverse, terms)
        blocks = middles.split(BLOCK)
        features = np.concatenate([field.features(x).cpu() for x in blocks], dtype=float)
        found = torch.cat([self.field(x) for x in blocks]) / self.speed
        misses = self._misses((found - slopes).cpu().numpy())
        size = misses / outlier_limit(misses, 2, 1e-12)
        # Squares for ordinary errors, sizes for large ones, and little pull from wild ones.
        weights = (soft_weights(size, 1, 0.25) * soft_weights(size, 300, 0.25))[:, None]
        features *= weights
        return features, slopes.cpu().numpy() * weights, weights

    @staticmethod
    def _solved(gram: Array, moments: Array) -> Array:
        damped = gram + np.diag(RIDGE * gram.diagonal() + 1e-12)
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(damped), moments)

    def _solve(self, terms: Sequence[TermGroup]) -> None:
        features, slopes, _ = self._problem(terms)
        self.field = WideField(self.speed, self.inverse, terms)
        weights = self._solved(features.T @ features, features.T @ slopes)
        self.field.weights.data.copy_(torch.from_numpy(weights.T))

    def _choose(self, groups: Sequence[TermGroup]) -> list[TermGroup]:
        """Drop each group, widest first, that runs which were not fitted can do without."""
        features, slopes, weights = self._problem(groups)
        checking = self.runs[: len(features)] % CHECKING_RUNS == 0
        checking[0], checking[-1] = True, False
        fitted = features[~checking]
        gram, moments = fitted.T @ fitted, fitted.T @ slopes[~checking]
        features, slopes = (each[checking] / weights[checking] for each in (features, slopes))
        state = self.states[:1]
        widths = [group(state, state @ self.inverse).shape[1] for group in groups]
        owners = np.repeat(np.arange(-1, len(groups)), [self.samples.channels + 1, *widths])

        def error(chosen: list[int]) -> float:
            used = np.isin(owners, [-1, *chosen])
            found = features[:, used] @ self._solved(gram[np.ix_(used, used)], moments[used])
            return float(np.quantile(self._misses(found - slopes), JUDGED_AT))

        chosen = list(range(len(groups)))
        self.error = least = error(chosen)
        for group in np.argsort(widths)[::-1]:
            rest = [k for k in chosen if k != group]
            if (without := error(rest)) < WORTH_KEEPING * least:
                chosen, self.error, least = rest, without, min(least, without)
        return [groups[k] for k in chosen]

    def _settle_on(self, groups: Sequence[TermGroup]) -> None:
        terms = self._choose(groups)
        self._solve(terms)
        self._solve(terms)
        self.choose_substeps()

    def warm_up(self, tick: Tick) -> None:
        """With the fixed terms alone, which hold most equations if the channels are their own."""
        self._solve(self._choose(self.fixed))
        tick(0.5)
        self._settle_on(self.fixed)

    def _shown_error(self) -> float:
        """Of Z, as a share of it. A step's error says too little of that."""
        if self.error > CLOSE:
            return math.inf
        try:
            orbit = self.orbit()
        except NoCycle:
            return math.inf
        return rms(sensitivity_error(self, orbit, noisy=False)) / rms(orbit.sensitivity)

    def _learn_terms(self, tick: Tick) -> None:
        network = LearnedTerms(self.states[:5000], self.inverse, BENDS, GATES).to(self.device)
        middles, slopes = self._slopes(POOL)
        self.field = WideField(self.speed, self.inverse, [network])

        def loss(step: int) -> Tensor:
            nonlocal middles, slopes
            if step and step % (NETWORK_STEPS // CORRECTIONS) == 0:
                middles, slopes = self._slopes(POOL)
            rows = torch.randint(POOL, (BATCH,))
            return robust_loss(self.field(middles[rows]) / self.speed - slopes[rows])

        soap(self.field.parameters(), loss, NETWORK_STEPS, tick)
        self._settle_on([network, *self.fixed])

    def settle(self, tick: Tick) -> None:
        """Learn the terms, unless the fixed ones do as well as those could."""
        if self.error < EXACT or (shown := self._shown_error()) < GOOD_ENOUGH:
            return
        fixed = self.field
        self._learn_terms(tick)
        if shown < math.inf and shown < self._shown_error():
            self.field = fixed
            self.choose_substeps()

    def parameter_draws(self, count: int) -> Array:
        """Only the weights move, and the errors of a whole run change sign together."""
        features, slopes, _ = self._problem(self.field.terms)
        residuals = slopes - features @ self.field.weights.detach().cpu().numpy().T
        signs = self.random.choice([-1.0, 1.0], (count, self.runs.max() + 1))
        flipped = signs[:, self.runs[: len(features)]].T[:, :, None] * residuals[:, None]
        moves = self._solved(features.T @ features, features.T @ flipped.reshape(len(features), -1))
        draws = moves.T.reshape(count, -1)
        return np.pad(draws, [(0, 0), (0, self.field.size - draws.shape[1])])
