"""The demo's figure: both voltages, both phases, and the gap with theory's curve over it."""

import math

import numpy as np
from matplotlib.figure import Figure

from phasesync.demo.experiment import ONSET
from phasesync.demo.result import Result
from phasesync.figures.canvas import new_figure


def demo_figure(result: Result) -> Figure:
    figure, axes = new_figure(result.experiment.title, 3, 1, (8.5, 1.8))
    voltage, phase, gap = axes
    for number, (volts, angles) in enumerate(zip(result.voltages, result.phases, strict=True), 1):
        voltage.plot(result.t, volts, linewidth=1, label=f"neuron {number}")
        wraps = np.abs(np.diff(angles, prepend=angles[0])) > math.pi
        phase.plot(result.t, np.where(wraps, np.nan, angles), linewidth=1)
    gap.plot(result.gap_t, result.gap, "C2", linewidth=3, label="true gap")
    theory = f"theory, ε = {result.experiment.gain:g}"
    gap.plot(result.gap_t, result.theory, "k--", linewidth=1, label=theory)
    for panel in axes:
        onset = panel.axvline(ONSET, color="C3", linewidth=1)
        panel.set_xlim(0, result.experiment.duration)
        panel.tick_params(labelbottom=panel is gap)
    onset.set_label("coupling on")
    voltage.set_ylabel("voltage (mV)")
    voltage.legend(loc="lower right", bbox_to_anchor=(1, 0.95), ncols=2, frameon=False)
    phase.set_ylabel("learned phase")
    phase.set_yticks([0, math.pi, math.tau], ["0", "π", "2π"])
    gap.set(xlabel="time (ms)", ylabel="gap (rad)")
    gap.legend(frameon=False)
    figure.align_ylabels()
    return figure
