"""Windows with their phases, to learn from and to be tested on."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from controller.arrays import Array
from trainer.causal.window.layout import stack_windows

HELD_OUT_EVERY = 6  # blocks of cycles
BLOCKS = 24  # at least; more where the cycles are many
MAX_BLOCK_CYCLES = 12
WINDOWS_AT_ONCE = 2048  # bounds the memory that unpooled windows take


@dataclass(frozen=True)
class Examples:
    """Trajectories end to end, with a NaN phase between them so that no window crosses a join."""

    signal: Array  # [samples, channels], in the data's own units
    phases: Array  # [samples]
    held_out: Array  # [samples]
    period: float  # in samples

    def rows(self, span: int, held_out: bool) -> Array:
        """The samples that end a window of `span` which lies wholly in the rhythm."""
        # Held-out windows may look back on samples that were trained on, but not the reverse.
        usable = np.isfinite(self.phases) & (held_out | ~self.held_out)
        whole = minimum_filter1d(usable, span + 1, mode="constant", origin=span // 2)
        return np.flatnonzero(whole & (self.held_out == held_out))

    def windows(self, rows: Array, lags: Array) -> Array:
        return stack_windows(self.signal, lags.tolist(), rows)


def examples_of(trajectories: list[Array], phases: list[Array], period: float) -> Examples:
    signal = np.concatenate([part for x in trajectories for part in (x, x[-1:])])
    joined = np.concatenate([part for own in phases for part in (own, [np.nan])])
    cycles = np.cumsum(np.isfinite(joined)) / period
    block = min(cycles[-1] / BLOCKS, MAX_BLOCK_CYCLES)
    block = max(block, min(cycles[-1] / HELD_OUT_EVERY, MAX_BLOCK_CYCLES / 3))
    held_out = (cycles / block).astype(int) % HELD_OUT_EVERY == HELD_OUT_EVERY // 2
    return Examples(signal, joined, held_out, period)


def chunks(rows: Array) -> list[Array]:
    return np.array_split(rows, math.ceil(len(rows) / WINDOWS_AT_ONCE))
