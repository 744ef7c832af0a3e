"""A population of neurons is probed, and its rhythm is then suppressed."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Array, rms
from phasesync.cli.processes import FREE_PORT
from phasesync.demo.experiment import PATIENCE_SECONDS, Folder, Processes, invite, run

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


def suppress_population(folder: Folder, live: bool) -> Run:
    data, model, saved = "population-probe.npz", "population-model", "population.npz"
    folder.check(data, saved, model=model)
    with Processes() as processes:
        probe = [*folder.out(data), "--amplitude", 0.01, "--hold", 2, "--seed", 0]
        endpoint = processes.listen("probe", *probe, "--bind", FREE_PORT, ends=True)
        plant = ["--duration", PROBING, "--fast", "--block", 4, "--seed", 0]
        processes.start("simulate", *POPULATION, *plant, "--connect", endpoint)
        processes.wait()
    run("train", folder / data, "--band", BAND, *folder.out(model))
    control = ["--target", "suppress", "--limit", LIMIT, "--start-at", ONSET]
    control += ["--lockstep", 1, "--lockstep-timeout", PATIENCE_SECONDS]
    with Processes() as processes:
        endpoint = processes.listen("serve", folder / model, *control, "--bind", FREE_PORT)
        plant = ["--duration", DURATION, "--seed", 1, *folder.out(saved)]
        if live:
            invite(processes.listen("monitor", "--connect", endpoint, "--port", 0))
            plant += ["--speed", LIVE_SPEED]
        processes.start("simulate", *POPULATION, *plant, "--connect", endpoint)
        processes.wait()
    with np.load(folder / saved) as kept:
        rhythm = kept["states"][0, :, 0]
        return Run(kept["dt"] * np.arange(len(rhythm)), rhythm, kept["u"][0, :, 0])
