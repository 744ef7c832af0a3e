"""From one plant's samples to its phases, through a model, in buffers that are made once."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np

from controller.arrays import Array
from controller.compiled import compiled, subroutine, vector_loop
from controller.control.channels import columns_of
from controller.control.read.history import SampleHistory, add_samples, fill_windows
from controller.control.read.rates import Rates
from controller.model.background import BandSpectrum
from controller.model.runtime import Model, bound_run
from controller.model.step_graph import (
    CyclePoints,
    size_distance,
    step_graph,
)
from controller.model.uncertainty import error_tables
from controller.structs import Struct, bound
from controller.wire.messages import Hello, State

CYCLE_PHASES = np.linspace(0, math.tau, 256, endpoint=False)
FINE_PHASES = np.linspace(0, math.tau, 2049)  # fine enough to find a spike's peak

subroutine(size_distance)

ROWS_A_RUN = 1024  # the hidden layers of this many rows stay in the cache
ROWS_A_SEARCH = 512  # and so do this many states, while they are compared with every point
# atan(z)/z as a polynomial in z², highest power first, within 2e-8 for |z| ≤ 1. From Abramowitz
# and Stegun, 4.4.49. Unlike the library's atan2, it compiles to vector instructions.
ARCTANGENT = (
    *(0.0028662257, -0.0161657367, 0.0429096138, -0.0752896400),
    *(0.1065626393, -0.1420889944, 0.1999355085, -0.3333314528, 1.0),
)


class ServedModel:
    """What all plants of one model share."""

    def __init__(self, model: Model):
        self.model, self.graph, self.errors = model, step_graph(model), error_tables(model)

    def warm_up(self) -> None:
        """Work out now what a plant's hello would otherwise wait for."""
        _ = self.cycle, self.model.manifest.band and self.spectrum

    @cached_property
    def cycle(self) -> Array:
        """[phases, channels]"""
        return self.model.cycle(CYCLE_PHASES)[:, : len(self.model.manifest.channels)]

    @cached_property
    def fine_cycle(self) -> Array:
        return self.model.cycle(FINE_PHASES)[:, : len(self.model.manifest.channels)]

    @cached_property
    def spectrum(self) -> BandSpectrum:
        return BandSpectrum(self.model.manifest)


class Reader(Struct):
    """Raises Refusal for a plant whose channels or `dt` do not suit the model."""

    def __init__(self, hello: Hello, served: ServedModel):
        self.served, self.model, self._hello = served, served.model, hello
        manifest, graph, count = self.model.manifest, served.graph, hello.oscillators
        self.columns = columns_of(manifest.channels, hello)
        self.channels = [hello.channels[column] for column in self.columns]  # as the plant spells
        in_order = self.columns == list(range(len(hello.channels)))
        self._chosen = None if in_order else np.array(self.columns)
        self.history = SampleHistory(manifest.window, self.model.period, hello, len(self.columns))
        self.points, self.sizes, self.rates = graph.points, graph.sizes, Rates(manifest, count)
        zeros: Callable[..., Array] = partial(np.zeros, dtype=np.float32)
        self.samples = zeros((hello.block, count, len(self.columns)))  # the newest is always last
        self.sample_count = 1  # of the last state
        self._newest, self._windowed = self.samples[-1], len(self.history.ages) > 0
        # What the model sees, and the graph's two outputs.
        self.states = zeros((count, manifest.state_size)) if self._windowed else self._newest
        self.reading = zeros((count, 2 if len(self.points.offsets) or self.sizes.width else 3))
        self.shapes = zeros((count, self.sizes.width))
        self.scratch = zeros((self.points.weights.shape[1] + 1, min(count, ROWS_A_SEARCH)))
        self.phases = zeros(count)  # in [0, 2π], and 0 where there is none
        self.cosines, self.sines, self.amplitudes = zeros((3, count))  # of (Y1, Y2)
        self.distances = zeros(count)  # squared, from the cycle, in σ²; infinite if not finite
        self.uncertainties = zeros(count) + math.nan  # rad; they stay NaN if nothing uses them
        self.blanked = np.zeros(count, bool)  # whether the newest sample is only predicted
        buffers = {
            "state": self.states,
            "reading": self.reading,
            "shape": self.shapes,
            "nearest": self.distances[:, None],
            "uncertainty": self.uncertainties[:, None],
        }
        self._runs = [
            bound_run(graph.session, {key: one[k : k + ROWS_A_RUN] for key, one in buffers.items()})
            for k in range(0, count, ROWS_A_RUN)
        ] + [bound(_read_phases, self)]
        self._keep = bound(_keep_samples, self, float, int)
        # These are for `Blanking` to set.
        self.predict: Callable[[int, int], None] | None = None
        self.forget: Callable[[int], None] | None = None

    def take_in(self, state: State) -> None:
        """Put a state's samples where the model reads them."""
        if state.block is None:
            self._newest[...] = state.x if self._chosen is None else state.x[:, self._chosen]
            self.sample_count = 1
            if self.predict:
                self.predict(1, 0)
            if self._windowed:
                self._keep(state.time, 1)
            return
        block = state.block if self._chosen is None else state.block[..., self._chosen]
        total, room = len(block), self._hello.block
        # A block longer than usual goes through in parts, and only a window needs them all.
        for end in range((total - 1) % room + 1, total + 1, room) if self._windowed else [total]:
            self.sample_count = count = min(end, room)
            self.samples[-count:] = block[end - count : end]
            if self.predict:
                self.predict(count, total - end)
            if self._windowed:
                self._keep(state.time - (total - end) * self._hello.dt, count)

    def read(self, state: State) -> None:
        self.take_in(state)
        for run in self._runs:
            run()

    def settle(self) -> None:
        if self.forget:
            self.forget(self.sample_count)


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
def _measure_distances(reader: Reader) -> None:
    reading, distances, states = reader.reading, reader.distances, reader.states
    if reading.shape[1] == 3:
        for i in range(len(distances)):
            distances[i] = reading[i, 2]
        return
    if reader.sizes.width:
        for i in range(len(distances)):
            distances[i] += size_distance(reader.sizes, reader.shapes[i, -1])
        return
    for k in range(0, len(distances), ROWS_A_SEARCH):
        end = k + ROWS_A_SEARCH
        _search_points(reader.points, states[k:end], reader.scratch, distances[k:end])


@compiled
def _keep_samples(reader: Reader, time: float, samples: int) -> None:
    """For a window model: the last `samples` of the buffer, of which the newest is at `time`."""
    add_samples(reader.history, time, reader.samples[-samples:])
    fill_windows(reader.history, reader.states)


@compiled
def _read_phases(reader: Reader) -> None:
    """Follows the graph's run."""
    _measure_distances(reader)
    reading, phases, distances = reader.reading, reader.phases, reader.distances
    cosines, sines, amplitudes = reader.cosines, reader.sines, reader.amplitudes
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
