"""Draws the pictures of the pages that it is given: `python -m tests.docs.redraw tutorial eeg`."""

import sys
import tempfile
from pathlib import Path

import edfio
import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import signal

from phasesync import Client
from phasesync.cli.processes import FREE_PORT, running_listener
from tests.docs.pages import ROOT, blocks, follow, interrupt, pictures, shell_lines, typed


def block(page, language):
    return next(text for kind, text in blocks(page) if kind == language)


def phasesync(arguments, folder):
    return typed(*arguments, cwd=folder).stdout


def eeg(page, folder):
    """The rhythm is noise through a resonance at 7 Hz, and a Client plays the bridge's part."""
    rate, noise = 1250, np.random.default_rng(0).normal(size=(2, 100_000))
    theta = signal.lfilter(*signal.iirpeak(7, 10, rate), signal.lfilter([1], [1, -0.99], noise[0]))
    baseline, live = np.split(200 * theta / theta.std() + 20 * noise[1], [72 * rate])
    edfio.Edf([edfio.EdfSignal(baseline, rate, label="CA1")]).write(folder / "baseline.edf")
    (folder / "pulses.toml").write_text(block(page, "toml"))
    lines = [line for kind, text in blocks(page) if kind == "sh" for line in shell_lines(text)]
    *preparing, serve, _, resume, replay = (line[1:] for line in lines)
    printed = [phasesync(arguments, folder) for arguments in preparing]
    with running_listener("phasesync", *serve, "--bind", FREE_PORT, cwd=folder) as listener:
        endpoint, daemon = listener
        phasesync([*resume, "--connect", endpoint], folder)
        with Client(["CA1"], 1 / rate, name="EEG", endpoint=endpoint, simulated=True) as client:
            for tick, sample in enumerate(live):
                client.step(tick / rate, [[sample]])
        interrupt(daemon)
    return [*printed, phasesync(replay, folder)]


def equations(page, folder):
    (folder / "vdp.py").write_text(block(page, "python"))
    return follow(page, folder)


def waveform(page, folder):
    printed = phasesync(block(page, "console").splitlines()[0].split()[2:], folder)
    figure, axes = plt.subplots(figsize=(6, 2.4), layout="constrained")
    axes.plot(*np.loadtxt(folder / "wave.csv", delimiter=",", skiprows=1).T)
    axes.set(xlabel="t (ms)", ylabel="current (µA/cm²)")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(folder / "waveform.png")
    return [printed]


def redraw(name):
    page = ROOT / f"docs/{name}.md"
    draw = {"eeg": eeg, "equations": equations, "waveform": waveform}.get(name, follow)
    with tempfile.TemporaryDirectory() as folder:
        print(*draw(page, Path(folder)), sep="")
        for picture in pictures(page):
            image = Image.open(Path(folder, picture)).convert("RGB")
            image.thumbnail((1000, 760), Image.Resampling.LANCZOS)
            image.quantize(128, Image.Quantize.FASTOCTREE).save(page.parent / "pictures" / picture)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        redraw(name)
