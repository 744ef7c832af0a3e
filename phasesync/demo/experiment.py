"""Two Hodgkin–Huxley neurons and a daemon, as processes, and the models that they use."""

import json
import os
import shlex
import subprocess
import sys
import time
import webbrowser
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from controller.errors import PhasesyncError
from controller.model.folder import as_model
from controller.storage.outputs import MOVED, claim
from phasesync.cli.processes import FREE_PORT, running_listener, running_module

SYSTEM = "hodgkin-huxley"
ONSET = 30.4  # ms: three periods, to the next tick
START_PHASES = (3.0, 5.5)
LIVE_SPEED = 5  # ms a second: a spike every two seconds
TRUE_SPEED = 1000
TRUE_SPEED_SECONDS = 2
PATIENCE_SECONDS = 120  # for the second plant to start on a busy machine
POLL_SECONDS = 0.02
NEURON_RUNS = ("neuron-1.npz", "neuron-2.npz")
TRUE_SPEED_RUN = "true-speed.npz"
NOISY_VOLTAGE = ("--observe", "V", "--noise", "V=1")


@dataclass(frozen=True)
class Experiment:
    title: str
    gain: float
    settling: float  # ms from the onset until the neurons should be locked
    duration: float  # ms in all
    rig: tuple[str, ...] = ()  # options of `simulate`


PAPER = Experiment(
    "Two Hodgkin–Huxley neurons, coupled through the phase autoencoder", 0.05, 100, 150
)
VOLTAGE_ONLY = Experiment(
    "Two Hodgkin–Huxley neurons, coupled by noisy voltage and current",
    0.03,
    200,
    330,
    NOISY_VOLTAGE,
)


@dataclass(frozen=True)
class Folder:
    """Where the steps write. Each is a command that claims its own output."""

    path: Path
    overwrite: bool

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def out(self, name: str) -> list[object]:
        """The options by which a step writes this output."""
        return ["-o", self / name, *["--overwrite"] * self.overwrite]

    def check(self, *files: str, model: str | None = None) -> None:
        """Refuse now what a later step would."""
        models = [self / model] if model else []
        with claim([self / name for name in files]), claim(models, kind=as_model):
            pass


class Processes(ExitStack):
    """Whatever was started is stopped when the block ends. Only its failures and moves show."""

    def __init__(self) -> None:
        super().__init__()
        self._awaited: list[subprocess.Popen] = []

    def start(self, *arguments: object) -> subprocess.Popen:
        _show(arguments)
        quiet = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        self._awaited.append(self.enter_context(running_module("phasesync", *arguments, **quiet)))
        return self._awaited[-1]

    def listen(self, *arguments: object, ends: bool = False) -> str:
        """Start a command that listens, and return its address. Wait for it if it `ends`."""
        _show(arguments)
        listener = running_listener("phasesync", *arguments, stderr=subprocess.PIPE)
        address, process = self.enter_context(listener)
        if ends:
            self._awaited.append(process)
        return address

    def wait(self) -> None:
        while self._awaited:
            time.sleep(POLL_SECONDS)
            for process in [each for each in self._awaited if each.poll() is not None]:
                self._awaited.remove(process)
                _check(process)


def run(*arguments: object) -> None:
    """Run one command to its end. What it prints is progress, as far as the demo goes."""
    _show(arguments)
    with running_module("phasesync", *arguments, stdout=sys.stderr) as process:
        process.wait()
    _check(process)


def _show(arguments: Sequence[object]) -> None:
    print(f"$ phasesync {shlex.join(map(str, arguments))}", file=sys.stderr, flush=True)


def _check(process: subprocess.Popen) -> None:
    said = process.stderr.read().strip() if process.stderr else ""
    if process.returncode:
        raise PhasesyncError(
            f"A step of the demo ended with status {process.returncode}.\n{said}".strip()
        )
    sys.stderr.writelines(f"{line}\n" for line in said.splitlines() if MOVED in line)


def train_on_whole_states(folder: Folder) -> Path:
    data, model = "data.npz", "model"
    folder.check(data, model=model)
    run("generate", SYSTEM, *folder.out(data))
    run("train", folder / data, *folder.out(model))
    return folder / model


def train_on_probed_voltage(folder: Folder) -> Path:
    """From ten cells, each probed for fifty cycles."""
    data, model = "probe.npz", "voltage-model"
    folder.check(data, model=model)
    probe = [*folder.out(data), "--amplitude", 1.5, "--hold", 0.4, "--seed", 0]
    cells = ["--oscillators", 10, "--duration", 510, "--fast", "--seed", 0, *NOISY_VOLTAGE]
    with Processes() as processes:
        endpoint = processes.listen("probe", *probe, "--bind", FREE_PORT, ends=True)
        processes.start("simulate", SYSTEM, *cells, "--connect", endpoint)
        processes.wait()
    run("train", folder / data, *folder.out(model))
    return folder / model


def synchronize(
    experiment: Experiment, model: str | Path, folder: Folder, live: bool
) -> list[Path]:
    """Run the loop in lockstep, where no load can change it. Returns each neuron's saved run."""
    control = ["--gain", experiment.gain, "--start-at", ONSET]
    control += ["--lockstep", 2, "--lockstep-timeout", PATIENCE_SECONDS]
    runs = [folder / name for name in NEURON_RUNS]
    with Processes() as processes:
        endpoint = processes.listen("serve", model, *control, "--bind", FREE_PORT)
        plant = [*experiment.rig, "--duration", experiment.duration, "--connect", endpoint]
        if live:
            invite(processes.listen("monitor", "--connect", endpoint, "--port", 0))
            plant += ["--speed", LIVE_SPEED]
        for seed, (phase, path) in enumerate(zip(START_PHASES, runs, strict=True), 1):
            own = ["--name", path.stem, "--phases", phase, "--seed", seed, *folder.out(path.name)]
            processes.start("simulate", SYSTEM, *own, *plant)
        processes.wait()
    return runs


def lock_at_true_speed(experiment: Experiment, model: str | Path, folder: Folder) -> dict[str, Any]:
    """Run the loop as a rig would: by the wall clock, with a limited current."""
    control = ["--gain", experiment.gain, "--actuate", "V", "--limit", 5]
    neurons = ["--oscillators", 2, "--phases", ",".join(map(str, START_PHASES)), *experiment.rig]
    pace = ["--speed", TRUE_SPEED, "--duration", TRUE_SPEED * TRUE_SPEED_SECONDS]
    with Processes() as processes:
        endpoint = processes.listen("serve", model, *control, "--bind", FREE_PORT)
        output = ["--seed", 0, *folder.out(TRUE_SPEED_RUN), "--json", "--connect", endpoint]
        plant = processes.start("simulate", SYSTEM, *neurons, *pace, *output)
        processes.wait()
        return dict(json.loads(plant.communicate()[0]))


def invite(page: str) -> None:
    print(f"Watch it at {page}", file=sys.stderr, flush=True)
    desktop = sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys()
    if desktop and sys.stdout.isatty():  # with no desktop, a text browser would take the terminal
        webbrowser.open(page)
