"""The daemon's round trip, beside that of a lean echo of the same bytes."""

from typing import Any

import numpy as np

from controller.errors import installed
from phasesync.bench.harness import ResultTable, Row, some
from phasesync.bench.round_trips import (
    NeuronFrames,
    VoltageFrames,
    configured,
    echo,
    quiet_daemon,
    round_trips,
    scratch,
    window_model,
)

FIGURES = ["p50 µs", "echo p50 µs", "p50 ratio", "p99 µs", "echo p99 µs", "p99 ratio"]
QUICK_SHARE = 10  # --quick takes one round trip in this many
GRAPH_OSCILLATORS = 1000
PACED_BLOCKS, BLOCK_SECONDS = 5000, 1e-3
# Plants, the oscillators in each, their encoding, and how many round trips are timed.
SIZES = [(1, 2, "bin", 6000), (1, 1000, "bin", 2000), (1, 10_000, "bin", 1000)]
OTHER_LOADS = [(1, 2, "lists", 6000), (1, 1000, "lists", 1500), (100, 2, "bin", 3000)]


def _figures(
    endpoints: list[str], frames: NeuronFrames, count: int, plants: int = 1, pace: float = 0.0
) -> list[float]:
    times = round_trips(endpoints, frames, count, plants, pace)
    percentiles = np.percentile(times, [50, 99], axis=1)
    return [figure for ours, bare in percentiles for figure in (ours, bare, ours / bare)]


def _paced(yardstick: str, share: int) -> ResultTable:
    title = "Paced round trip: two neurons by their voltages, a block each millisecond"
    if not installed("torch"):
        return ResultTable(
            title, FIGURES, [], "Its model is trained first, which needs the train extra."
        )
    with quiet_daemon(*configured(), model=window_model()) as (daemon, _):
        row = _figures(
            [daemon, yardstick], VoltageFrames(), PACED_BLOCKS // share, 1, BLOCK_SECONDS
        )
    return ResultTable(title, FIGURES, [row])


def _by_size(
    title: str, loads: list[Any], yardstick: str, share: int, *options: object
) -> ResultTable:
    rows = []
    with quiet_daemon(*options) as (daemon, _):
        for plants, oscillators, encoding, count in loads:
            frames = NeuronFrames(oscillators, binary=encoding == "bin")
            figures = _figures([daemon, yardstick], frames, count // share, plants)
            rows.append([plants, oscillators, encoding, *figures])
    return ResultTable(title, ["plants", "oscillators each", "encoding", *FIGURES], rows)


def _served_with(options: list[object], yardstick: str, oscillators: int, count: int) -> Row:
    with quiet_daemon(*options) as (daemon, _):
        return _figures([daemon, yardstick], NeuronFrames(oscillators), count)


def _graph(edges: int) -> list[object]:
    ends = np.random.default_rng(0).integers(GRAPH_OSCILLATORS, size=(edges, 2))
    lines = [f'{{from = "plant0:{j}", to = "plant0:{i}"}},' for j, i in ends]
    return configured("\n".join(["edges = [", *lines, "]"]))


def _by_options(yardstick: str) -> ResultTable:
    choices: dict[str, list[object]] = {
        "--busy-poll": ["--busy-poll"],
        "--bind ipc://…": ["--bind", f"ipc://{scratch()}/daemon"],
    }
    rows = [[name, *_served_with(options, yardstick, 2, 2000)] for name, options in choices.items()]
    return ResultTable("Two oscillators, with options", ["serve", *FIGURES], rows)


def run(quick: bool) -> list[ResultTable]:
    share = QUICK_SHARE if quick else 1
    limited = "Back to back, with limit, slew, charge and integral_time"
    with echo() as (yardstick, _):
        tables = [
            _paced(yardstick, share),
            _by_size(limited, SIZES, yardstick, share, *configured()),
            _by_size("Back to back, with default settings", SIZES + OTHER_LOADS, yardstick, share),
        ]
        rows = [
            [edges, *_served_with(_graph(edges), yardstick, GRAPH_OSCILLATORS, 400 // share)]
            for edges in some([1000, 10_000, 50_000], quick)
        ]
        title = f"A random graph on {GRAPH_OSCILLATORS:,} oscillators"
        tables.append(ResultTable(title, ["edges", *FIGURES], rows))
        return tables if quick else [*tables, _by_options(yardstick)]
