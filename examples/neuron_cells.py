"""Two cells in the NEURON simulator, as a plant that sends voltages and injects currents."""

import argparse
import math

from neuron import h

import phasesync

TICK = 0.1  # ms
STEPS_A_TICK = 4
AREA = 1e4  # µm²
BIAS = 3.0  # nA, which gives a period near 10.14 ms
NANOAMPS = AREA * 1e-5  # in a stimulus of 1 µA/cm²


class Cell:
    def __init__(self, name: str, onset: float):
        self.soma = h.Section(name=name)
        self.soma.L = self.soma.diam = math.sqrt(AREA / math.pi)
        self.soma.insert("hh")
        self.electrode = h.IClamp(self.soma(0.5))
        self.electrode.delay, self.electrode.dur = onset, 1e9
        self.spikes = h.Vector()
        self.detector = h.NetCon(self.soma(0.5)._ref_v, None, sec=self.soma)
        self.detector.threshold = -10
        self.detector.record(self.spikes)


def run(cells: list[Cell], endpoint: str, duration: float) -> None:
    h.dt = TICK / STEPS_A_TICK
    h.finitialize(-65)
    options = {"oscillators": len(cells), "endpoint": endpoint, "simulated": True}
    with phasesync.Client(["V"], TICK, **options) as client:
        for tick in range(round(duration / TICK)):
            u = client.step(tick * TICK, [[cell.soma(0.5).v] for cell in cells])
            for cell, (stimulus,) in zip(cells, u, strict=True):
                cell.electrode.amp = BIAS + NANOAMPS * stimulus
            for _ in range(STEPS_A_TICK):
                h.fadvance()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("endpoint", nargs="?", default="tcp://127.0.0.1:5570")
    parser.add_argument("--duration", type=float, default=400, help="in ms")
    arguments = parser.parse_args()
    first, second = Cell("first", onset=0), Cell("second", onset=4)
    try:
        run([first, second], arguments.endpoint, arguments.duration)
    except phasesync.PhasesyncError as refusal:
        raise SystemExit(str(refusal)) from None
    # The very last spike's partner may lie beyond the end of the run.
    spikes = list(first.spikes)[-6:-1]
    lags = [min(abs(spike - other) for other in second.spikes) for spike in spikes]
    print(f"largest lag of the last spikes {max(lags, default=math.nan):.3f} ms")


if __name__ == "__main__":
    main()
