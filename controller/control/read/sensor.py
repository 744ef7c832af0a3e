"""From one plant's samples to its phases, in buffers that are made once."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine, vector_loop
from controller.control.read.history import History, add_samples, fill_windows, history_for
from controller.model.runtime import Model, Session, bound_run
from controller.model.step_graph import CyclePoints, StepGraph, WindowSizes, size_distance
from controller.wire.messages import Hello

subroutine(size_distance)

ROWS_A_RUN = 1024  # the hidden layers of this many rows stay in the cache
ROWS_A_SEARCH = 512  # and so do this many states, while they are compared with every point
# atan(z)/z as a polynomial in z², highest power first, within 2e-8 for |z| ≤ 1. From Abramowitz
# and Stegun, 4.4.49. Unlike the library's atan2, it compiles to vector instructions.
ARCTANGENT = (
    *(0.0028662257, -0.0161657367, 0.0429096138, -0.0752896400),
    *(0.1065626393, -0.1420889944, 0.1999355085, -0.3333314528, 1.0),
)


@dataclass
class Sensor:
    history: History
    points: CyclePoints
    sizes: WindowSizes
    samples: Array  # float32 [block, oscillators, channels], with the newest always last
    states: Array  # float32 [oscillators, state size]: what the model sees
    reading: Array  # float32 [oscillators, 2 or 3]: what the graph makes of that
    shapes: Array  # float32 [oscillators, sizes.width]: likewise
    scratch: Array  # float32 [columns + 1, ROWS_A_SEARCH]
    # These are float32 [oscillators].
    phases: Array  # in [0, 2π], and 0 where there is none
    cosines: Array
    sines: Array
    distances: Array  # squared, from the cycle, in σ²; infinite where the reading is not finite
    amplitudes: Array  # the length of (Y1, Y2)
    uncertainties: Array  # rad, from the graph or else from the check; NaN if nothing uses them


def sensor_for(model: Model, graph: StepGraph, hello: Hello) -> Sensor:
    manifest, count, points = model.manifest, hello.oscillators, graph.points
    history = history_for(manifest.window, model.period, hello, len(manifest.channels))
    samples = np.zeros((hello.block, count, len(manifest.channels)), np.float32)
    readings = np.zeros((6, count), np.float32)
    readings[-1] = math.nan  # the uncertainties, until they are estimated
    return Sensor(
        history,
        points,
        graph.sizes,
        samples,
        np.zeros((count, manifest.state_size), np.float32) if len(history.ages) else samples[-1],
        np.zeros((count, 2 if len(points.offsets) or graph.sizes.width else 3), np.float32),
        np.zeros((count, graph.sizes.width), np.float32),
        np.zeros((points.weights.shape[1] + 1, min(count, ROWS_A_SEARCH)), np.float32),
        *readings,
    )


def graph_runs(session: Session, sensor: Sensor) -> list[Callable[[], None]]:
    """Calls that fill the sensor's `reading` from its `states`, both in place."""
    parts = [slice(k, k + ROWS_A_RUN) for k in range(0, len(sensor.states), ROWS_A_RUN)]
    buffers = {
        "state": sensor.states,
        "reading": sensor.reading,
        "shape": sensor.shapes,
        "nearest": sensor.distances[:, None],
        "uncertainty": sensor.uncertainties[:, None],
    }
    return [
        bound_run(session, {key: each[rows] for key, each in buffers.items()}) for rows in parts
    ]


@subroutine
def _angle(cosine: float, sine: float) -> float:
    """In [0, 2π]."""
    across, up = abs(cosine), abs(sine)
    z, series = min(across, up) / max(across, up), 0.0
    for coefficient in ARCTANGENT:
        series = series * z * z + coefficient
    angle = math.pi / 2 - z * series if up > across else z * series
    angle = math.pi - angle if cosine < 0 else angle
    return math.tau - angle if sine < 0 else angle


@vector_loop
def _search_points(points: CyclePoints, states: Array, scratch: Array, nearest: Array) -> None:
    """The squared distance from each state to the nearest point of the cycle."""
    weights, scores, count = points.weights, scratch[-1], len(states)
    for i in range(count):
        nearest[i] = math.inf
    for c in range(states.shape[1]):
        column, gain, shift = scratch[c], points.gains[c], points.shifts[c]
        for i in range(count):
            column[i] = states[i, c] * gain + shift
    for point, offset in enumerate(points.offsets):
        for c in range(0, weights.shape[1], 4):  # four columns a pass, for less traffic
            s0, s1, s2, s3 = scratch[c], scratch[c + 1], scratch[c + 2], scratch[c + 3]
            w0, w1 = weights[point, c], weights[point, c + 1]
            w2, w3 = weights[point, c + 2], weights[point, c + 3]
            first, last = c == 0, c + 4 == weights.shape[1]
            for i in range(count):
                so_far = offset if first else scores[i]
                score = so_far + w0 * s0[i] + w1 * s1[i] + w2 * s2[i] + w3 * s3[i]
                if not last:
                    scores[i] = score
                else:
                    nearest[i] = score if score < nearest[i] else nearest[i]
    share = np.float32(1 / states.shape[1])
    for c in range(states.shape[1]):
        column = scratch[c]
        for i in range(count):
            nearest[i] += share * column[i] * column[i]


@subroutine
def _measure_distances(sensor: Sensor) -> None:
    reading, distances, states = sensor.reading, sensor.distances, sensor.states
    if reading.shape[1] == 3:
        for i in range(len(distances)):
            distances[i] = reading[i, 2]
        return
    if sensor.sizes.width:
        for i in range(len(distances)):
            distances[i] += size_distance(sensor.sizes, sensor.shapes[i, -1])
        return
    for k in range(0, len(distances), ROWS_A_SEARCH):
        end = k + ROWS_A_SEARCH
        _search_points(sensor.points, states[k:end], sensor.scratch, distances[k:end])


@compiled
def keep_samples(sensor: Sensor, time: float, samples: int) -> None:
    """For a window model: the last `samples` of the buffer, of which the newest is at `time`."""
    add_samples(sensor.history, time, sensor.samples[-samples:])
    fill_windows(sensor.history, sensor.states)


@compiled
def read_phases(sensor: Sensor) -> None:
    """Follows the graph's run."""
    _measure_distances(sensor)
    reading, phases, distances = sensor.reading, sensor.phases, sensor.distances
    cosines, sines, amplitudes = sensor.cosines, sensor.sines, sensor.amplitudes
    for i in range(len(phases)):
        cosines[i], sines[i] = reading[i, 0], reading[i, 1]
    for i in range(len(phases)):
        y1, y2 = cosines[i] * 1.0, sines[i] * 1.0
        radius = math.sqrt(y1 * y1 + y2 * y2)
        turned = (radius > 0) & (radius < math.inf)
        cosine, sine = y1 / radius if turned else 1.0, y2 / radius if turned else 0.0
        cosines[i], sines[i], phases[i] = cosine, sine, _angle(cosine, sine)
        amplitudes[i] = radius
        finite = (radius < math.inf) & (abs(distances[i]) < math.inf)
        distances[i] = distances[i] if finite else math.inf
