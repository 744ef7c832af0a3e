"""Leave out the channels that carry nothing."""

from dataclasses import replace

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from trainer.readers.names import listing
from trainer.readers.table import Column

SPARSE_SHARE = 0.5  # a channel with under this share of the fullest one's values is mostly empty


def _reasons(blocks: list[Array], channels: int, chosen: bool) -> list[str]:
    """Why each column is of no use, or ""."""
    filled = np.zeros(blocks[0].shape[1])
    lows, highs = [], []
    for block in blocks:
        finite = np.isfinite(block)
        filled += finite.sum(axis=0)
        lows.append(block.min(axis=0, where=finite, initial=np.inf))
        highs.append(block.max(axis=0, where=finite, initial=-np.inf))
    varies = np.any(np.array(highs) > np.array(lows), axis=0)
    varies[channels:] = (np.max(highs, axis=0) > np.min(lows, axis=0))[channels:]
    sparse = (filled < SPARSE_SHARE * filled[:channels].max()) & (not chosen)
    sparse[channels:] = False
    cases = [filled == 0, ~varies, sparse]
    return np.select(cases, ["empty", "constant", "mostly empty"], "").tolist()


def useful_columns(
    blocks: list[Array], columns: list[Column], channels: int, chosen: bool
) -> tuple[list[int], list[str]]:
    """The places worth keeping among the channels and then the inputs, and notes on the rest."""
    reasons = _reasons(blocks, channels, chosen)
    if all(reasons[:channels]):
        said = (f"{c.name} is {why}" for c, why in zip(columns[:channels], reasons, strict=False))
        raise PhasesyncError(
            f"Nothing in it varies, so it does not oscillate: {listing(said)}. "
            "Choose other --columns, or another stretch."
        )
    notes = [
        f"Left out what is {reason}: "
        f"{listing(c.name for c, why in zip(columns, reasons, strict=True) if why == reason)}."
        for reason in dict.fromkeys(filter(None, reasons))
    ]
    return [place for place, reason in enumerate(reasons) if not reason], notes


def distinctly_named(columns: list[Column]) -> list[Column]:
    """A model tells its channels apart by name."""
    seen: set[str] = set()
    named = []
    for column in columns:
        name, copy = column.name, 1
        while name in seen:
            copy += 1
            name = f"{column.name}_{copy}"
        seen.add(name)
        named.append(replace(column, name=name))
    return named
