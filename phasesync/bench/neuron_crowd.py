"""The yardstick for the simulator: Hodgkin–Huxley neurons in NEURON, with no controller."""

import math
import os
import time

os.environ.setdefault("NEURON_MODULE_OPTIONS", "-nogui")
from neuron import h

AREA, BIAS = 1e4, 3.0  # µm² and nA, which make 30 µA/cm²


class NeuronCrowd:
    """At NEURON's usual step of 0.025 ms, with its tables of rates, in its own compiled loop."""

    def __init__(self, neurons: int):
        self._somas = [h.Section(name=f"cell{k}") for k in range(neurons)]
        self._electrodes = [h.IClamp(soma(0.5)) for soma in self._somas]
        for soma, electrode in zip(self._somas, self._electrodes, strict=True):
            soma.L = soma.diam = math.sqrt(AREA / math.pi)
            soma.insert("hh")
            electrode.dur, electrode.amp = 1e9, BIAS

    def seconds_for(self, milliseconds: float) -> float:
        solver = h.ParallelContext()
        solver.set_maxstep(10)
        h.finitialize(-65)
        began = time.perf_counter()
        solver.psolve(milliseconds)
        return time.perf_counter() - began
