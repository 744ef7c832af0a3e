"""The demos' figures."""

import math

import numpy as np
from matplotlib.figure import Figure

from phasesync.demo import suppression
from phasesync.demo.experiment import ONSET
from phasesync.demo.result import Result
from phasesync.figures.canvas import new_figure


def demo_figure(result: Result) -> Figure:
    """Both voltages, both phases, and the gap with theory's curve over it."""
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


def suppression_figure(run: suppression.Run) -> Figure:
    title = "A population's rhythm, suppressed through its learned amplitude response"
    figure, (rhythm, stimulus) = new_figure(title, 2, 1, (8.5, 2.2))
    rhythm.plot(run.t, run.rhythm, linewidth=0.7)
    stimulus.plot(run.t, run.stimulus, "C1", linewidth=0.7)
    for panel in (rhythm, stimulus):
        onset = panel.axvline(suppression.ONSET, color="C3", linewidth=1)
        panel.set_xlim(0, suppression.DURATION)
    rhythm.set_ylabel("true mean field X")
    rhythm.tick_params(labelbottom=False)
    stimulus.set(xlabel="time", ylabel="stimulus")
    stimulus.legend([onset], ["stimulus on"], frameon=False)
    figure.align_ylabels()
    return figure
