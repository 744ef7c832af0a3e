"""A population of neurons is probed, and its rhythm is then suppressed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.arrays import Array, rms
from phasesync.cli.processes import FREE_PORT
from phasesync.demo.experiment import PATIENCE_SECONDS, Processes, invite, run

POPULATION = ("population", "--dt", 0.5, "--noise", "X=0.02")
BAND = "0.02,0.045"
PROBING = 9700  # about 300 cycles
LIMIT = 0.05
ONSET, SETTLED, DURATION = 500, 2000, 3000
LIVE_SPEED = 50  # a cycle and a half a second


@dataclass(frozen=True)
class Run:
    t: Array  # [ticks], like the rest
    rhythm: Array  # the true mean field
    stimulus: Array

    def summary(self) -> dict[str, float]:
        before, after = self.t < ONSET, self.t >= SETTLED
        return {
            "rhythm_left": float(self.rhythm[after].std() / self.rhythm[before].std()),
            "last_stimulus_rms": rms(self.stimulus[after]),
        }


def suppress_population(folder: Path, live: bool) -> Run:
    data, model, saved = (folder / f"population{end}" for end in ("-probe.npz", "-model", ".npz"))
    with Processes() as processes:
        probe = ["-o", data, "--amplitude", 0.01, "--hold", 2, "--seed", 0]
        endpoint = processes.listen("probe", *probe, "--bind", FREE_PORT, ends=True)
        plant = ["--duration", PROBING, "--fast", "--block", 4, "--seed", 0]
        processes.start("simulate", *POPULATION, *plant, "--connect", endpoint)
        processes.wait()
    run("train", data, "--band", BAND, "-o", model)
    control = ["--target", "suppress", "--limit", LIMIT, "--start-at", ONSET]
    control += ["--lockstep", 1, "--lockstep-timeout", PATIENCE_SECONDS]
    with Processes() as processes:
        endpoint = processes.listen("serve", model, *control, "--bind", FREE_PORT)
        plant = ["--duration", DURATION, "--seed", 1, "-o", saved]
        if live:
            invite(processes.listen("monitor", "--connect", endpoint, "--port", 0))
            plant += ["--speed", LIVE_SPEED]
        processes.start("simulate", *POPULATION, *plant, "--connect", endpoint)
        processes.wait()
    with np.load(saved) as kept:
        rhythm = kept["states"][0, :, 0]
        return Run(kept["dt"] * np.arange(len(rhythm)), rhythm, kept["u"][0, :, 0])
