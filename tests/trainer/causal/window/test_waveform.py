import math

import numpy as np

from trainer.causal.window.examples import fit_series


def test_scatter_about_the_cycle_does_not_make_its_tangent_jagged():
    random = np.random.default_rng(0)
    phases = random.uniform(0, math.tau, 20_000)
    values = np.sin(phases) + 0.3 * np.cos(3 * phases) + 0.3 * random.normal(size=len(phases))
    series = fit_series(phases, values[:, None], 200, np.ones(len(phases)))
    slope = np.cos(phases) - 0.9 * np.sin(3 * phases)
    assert np.abs(series.derivative().at(phases)[:, 0] - slope).max() < 0.05
