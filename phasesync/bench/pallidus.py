"""Real neurons under sinusoids, beside the curves that their authors measured with noise.

The data is that of Olivares, Wilson and Goldberg, from mouse globus pallidus.
`python -m phasesync.bench.pallidus FILE.png` draws the comparison.
"""

import math
import re
import sys
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import phasesync
from controller.arrays import Array
from controller.response.cycles import DrivenCycles, MarkedStretch
from controller.response.paths import NODES, free
from phasesync.bench.harness import SKIPPED, ResultTable, shared

DT, DURATION, CURRENT = 5e-4, 10.0, 20.0  # s, s and pA
HELD_OUT_EVERY = 4  # of the frequencies, in Hz
PUBLISHED_PHASES = (np.arange(50) + 0.5) * math.tau / 50
RATE_PASSES = 4  # to find the rate at which a curve gives a held-out trial's mean interval


class PallidusCell(NamedTuple):
    number: int
    result: dict[str, Any]
    published: Array  # [PUBLISHED_PHASES], in rad / (pA · s)
    scores: list[float]  # variance explained by our curve and by theirs, and their correlation


def _current(frequency: int) -> Array:
    return CURRENT * np.sin(math.tau * frequency * np.arange(DT / 2, DURATION, DT))[:, None]


def _spikes(path: Path) -> dict[int, Array]:
    """By frequency."""
    with zipfile.ZipFile(path) as archive:
        found = filter(None, (re.search(r".*spk_(\d+)\.txt$", name) for name in archive.namelist()))
        times = {int(name[1]): np.array(archive.read(name[0]).split(), float) for name in found}
    return {f: own[own < DURATION] for f, own in sorted(times.items()) if len(own) > 2}


def _explained(cycles: DrivenCycles, phases: Array, curve: Array) -> float:
    table, means = np.interp(NODES, phases, curve)[:, None], cycles.group_means(cycles.lengths)
    periods = means
    for _ in range(RATE_PASSES):
        lengths = free(cycles.drive, cycles.marks[0, cycles.real], periods[cycles.groups], table)[0]
        periods = periods * means / cycles.group_means(lengths)
    return cycles.share_explained(lengths)


def compare(folder: Path) -> Iterator[PallidusCell]:
    files = {int(path.stem.removeprefix("cell_")): path for path in folder.glob("cell_*.zip")}
    curves = math.tau * np.loadtxt(folder / "published-curves.txt", ndmin=2)
    for number, published in zip(sorted(files), curves, strict=True):
        spikes = _spikes(files[number])
        seen = [f for f in spikes if f % HELD_OUT_EVERY]
        u, events = [_current(f) for f in seen], [spikes[f] for f in seen]
        with warnings.catch_warnings(action="ignore"):  # the picture shows how sure it is
            result = phasesync.response(events=events, u=u, dt=DT)
        unseen = [
            MarkedStretch(own / DT, _current(f), f) for f, own in spikes.items() if f not in seen
        ]
        cycles, ours = DrivenCycles(unseen, DT), (result["phase"], result["sensitivity"][:, 0])
        scores = [_explained(cycles, *each) for each in (ours, (PUBLISHED_PHASES, published))]
        correlation = np.corrcoef(np.interp(PUBLISHED_PHASES, *ours), published)[0, 1]
        yield PallidusCell(number, result, published, [*scores, correlation])


def table(quick: bool) -> ResultTable:
    title = "Globus pallidus neurons, with every fourth frequency held out"
    header = ["cell", "explained", "by the published curve", "correlation"]
    if not (folder := shared("recordings/pallidus")):
        return ResultTable(title, header, [], SKIPPED)
    cells = [next(compare(folder))] if quick else list(compare(folder))
    medians = np.median([cell.scores for cell in cells], axis=0)
    return ResultTable(
        title, header, [*([c.number, *c.scores] for c in cells), ["median", *medians]]
    )


def draw(cells: list[PallidusCell], path: Path) -> None:
    from phasesync.figures.canvas import new_figure, phase_axis, save_figure
    from phasesync.figures.response import mark_signs

    figure, axes = new_figure(
        "Phase response of globus pallidus neurons", len(cells), 4, (2.6, 2.4)
    )
    for panel, cell in zip(axes, cells, strict=True):
        phases = cell.result["phase"]
        values, band = (cell.result[key][:, 0] for key in ("sensitivity", "band"))
        panel.plot(PUBLISHED_PHASES, cell.published, "k.", markersize=3, label="published")
        panel.plot(phases, values, label="from sinusoids, with its 95% band")
        panel.fill_between(phases, values - band, values + band, alpha=0.25, linewidth=0)
        phase_axis(panel, "phase since the spike (rad)")
        panel.set(title=f"cell {cell.number}", ylabel="Z, rad / (pA · s)")
        mark_signs(panel)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)
    save_figure(figure, path)


if __name__ == "__main__":
    if not (found := shared("recordings/pallidus")) or len(sys.argv) != 2:
        sys.exit("Set PHASESYNC_SHARED to the folder that holds recordings/, and name a picture.")
    draw(list(compare(found)), Path(sys.argv[1]))
