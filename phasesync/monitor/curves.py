"""What has been learned of the traced plants' Z, as lines with their bands."""

import math
from collections.abc import Container, Mapping
from typing import Any

import numpy as np

from phasesync.monitor.traces import choice, finite_or_none


def curve_chart(
    curves: Mapping[str, Mapping[str, Any]], asked: str, modelled: Container[str]
) -> dict[str, Any]:
    """For one input. The curves of the `modelled` plants are no longer the probe's estimate."""
    menu = choice((name for curve in curves.values() for name in curve["inputs"]), asked)
    lines = []
    for plant, curve in sorted(curves.items()):
        if menu["chosen"] in curve["inputs"]:
            row = curve["inputs"].index(menu["chosen"])
            z, band = (np.pad(curve[key][row], (0, 1), "wrap") for key in ("z", "band"))
            lines.append(
                {
                    "name": f"{plant}, {'the model' if plant in modelled else 'the probe'}",
                    "plant": plant,
                    "t": np.linspace(0, math.tau, len(z)).tolist(),
                    "values": finite_or_none(z),
                    "band": [finite_or_none(z + band), finite_or_none(z - band)],
                }
            )
    return menu | {"lines": lines}
