"""The daemon's round trip, beside that of a lean echo of the same bytes."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array
from controller.errors import installed
from phasesync.bench.round_trips import (
    LivePair,
    Neurons,
    echo,
    guarded,
    quiet_daemon,
    round_trips,
    window_model,
)
from phasesync.bench.table import Table

FIGURES = ["p50 µs", "echo p50 µs", "p50 ratio", "p99 µs", "echo p99 µs", "p99 ratio"]
QUICK_SHARE = 10  # --quick takes one round trip in this many
GRAPH_OSCILLATORS = 1000
PACED_BLOCKS, BLOCK_SECONDS = 5000, 1e-3


class Case(NamedTuple):
    oscillators: int  # in each plant
    round_trips: int
    binary: bool = True
    plants: int = 1


SIZES = [Case(2, 6000), Case(1000, 2000), Case(10_000, 1000)]
OTHER_CASES = [
    Case(2, 6000, binary=False),
    Case(1000, 1500, binary=False),
    Case(2, 3000, plants=100),
]


def _compared(times: Array) -> list[float]:
    percentiles = np.percentile(times, [50, 99], axis=1)
    return [figure for ours, bare in percentiles for figure in (ours, bare, ours / bare)]


def _figures(daemon: str, yardstick: str, case: Case, quick: bool) -> list[float]:
    count = case.round_trips // (QUICK_SHARE if quick else 1)
    neurons = Neurons(case.oscillators, case.binary)
    return _compared(round_trips([daemon, yardstick], neurons, count, case.plants))


def _paced(yardstick: str, folder: Path, quick: bool) -> Table:
    title = "Paced round trip: two neurons by their voltages, a block each millisecond"
    if not installed("torch"):
        return Table(title, FIGURES, [], "Its model is trained first, which needs the train extra.")
    with quiet_daemon(*guarded(folder), model=window_model(folder)) as daemon:
        count = PACED_BLOCKS // (QUICK_SHARE if quick else 1)
        times = round_trips([daemon.endpoint, yardstick], LivePair(), count, pace=BLOCK_SECONDS)
    note = "With plans of 100 ticks, and limit, slew, charge and integral_time. Both sides sleep."
    return Table(title, FIGURES, [_compared(times)], note)


def _by_size(title: str, cases: list[Case], yardstick: str, quick: bool, *options: object) -> Table:
    with quiet_daemon(*options) as daemon:
        rows = [
            [
                case.plants,
                case.oscillators,
                "bin" if case.binary else "lists",
                *_figures(daemon.endpoint, yardstick, case, quick),
            ]
            for case in cases
        ]
    return Table(
        title,
        ["plants", "oscillators each", "encoding", *FIGURES],
        rows,
        "Hodgkin–Huxley, over TCP loopback. The daemon takes turns with a lean pyzmq ROUTER echo.",
    )


def _graph(edges: int) -> str:
    ends = np.random.default_rng(0).integers(GRAPH_OSCILLATORS, size=(edges, 2))
    lines = [f'{{from = "plant0:{j}", to = "plant0:{i}"}},' for j, i in ends]
    return "\n".join(["edges = [", *lines, "]"])


def _by_edges(yardstick: str, folder: Path, quick: bool) -> Table:
    rows: list[list[Any]] = []
    for edges in [1000] if quick else [1000, 10_000, 50_000]:
        (config := folder / "graph.toml").write_text(_graph(edges))
        with quiet_daemon("--config", config) as daemon:
            case = Case(GRAPH_OSCILLATORS, 400)
            rows.append([edges, *_figures(daemon.endpoint, yardstick, case, quick)])
    return Table(f"A random graph on {GRAPH_OSCILLATORS:,} oscillators", ["edges", *FIGURES], rows)


def _by_options(yardstick: str, folder: Path) -> Table:
    choices: dict[str, list[object]] = {
        "--busy-poll": ["--busy-poll"],
        "--bind ipc://…": ["--bind", f"ipc://{folder}/daemon"],
    }
    rows: list[list[Any]] = []
    for name, options in choices.items():
        with quiet_daemon(*options) as daemon:
            rows.append([name, *_figures(daemon.endpoint, yardstick, Case(2, 2000), quick=False)])
    return Table(
        "Two oscillators, with options",
        ["serve", *FIGURES],
        rows,
        "The echo stays on TCP. A polling daemon keeps a core awake, which speeds it up too.",
    )


def run(quick: bool) -> list[Table]:
    with echo() as (yardstick, _), tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        limited = "Back to back, with limit, slew, charge and integral_time"
        tables = [
            _paced(yardstick, folder, quick),
            _by_size(limited, SIZES, yardstick, quick, *guarded(folder)),
            _by_size("Back to back, with default settings", SIZES + OTHER_CASES, yardstick, quick),
            _by_edges(yardstick, folder, quick),
        ]
        return tables if quick else [*tables, _by_options(yardstick, folder)]
