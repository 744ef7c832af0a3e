"""Read a plant through a model, in buffers that are made once."""

import math
from functools import cached_property

import numpy as np

from controller.arrays import Array
from controller.control.channels import columns_of
from controller.control.guard.guard import Guard
from controller.control.read import blanking
from controller.control.read.rates import rates_for
from controller.control.read.sensor import graph_runs, keep_samples, read_phases, sensor_for
from controller.model.background import BandSpectrum
from controller.model.runtime import Model
from controller.model.step_graph import step_graph
from controller.model.uncertainty import error_tables
from controller.structs import bound, struct_of
from controller.wire.messages import Hello, State

CYCLE_PHASES = np.linspace(0, math.tau, 256, endpoint=False)
FINE_PHASES = np.linspace(0, math.tau, 2049)  # fine enough to find a spike's peak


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


class Reader:
    """Raises Refusal for a plant whose channels or `dt` do not suit the model."""

    def __init__(self, hello: Hello, served: ServedModel):
        self.served, self.model, self._hello = served, served.model, hello
        self.columns = columns_of(self.model.manifest.channels, hello)
        self.channels = [hello.channels[column] for column in self.columns]  # as the plant spells
        in_order = self.columns == list(range(len(hello.channels)))
        self._chosen = None if in_order else np.array(self.columns)
        self.sensor = sensor = sensor_for(self.model, served.graph, hello)
        self.struct, self.phases = struct_of(sensor), sensor.phases
        self.rates = rates_for(self.model.manifest, hello.oscillators)
        self.blanked = np.zeros(hello.oscillators, bool)
        self.samples = 1  # of the last state, at the end of the sensor's buffer
        self._newest, self._windowed = sensor.samples[-1], len(sensor.history.ages) > 0
        self._runs = [*graph_runs(served.graph.session, sensor), bound(read_phases, self.struct)]
        self._keep, self._blanks = bound(keep_samples, self.struct, float, int), False
        self._keeps = self._windowed  # whether there is more to do than to hold the samples

    def blank_after_pulses(self, guard: Guard) -> None:
        state = blanking.blanking_for(self.model, self.served.fine_cycle, self.struct, guard)
        self.blanked, self._blanks, struct = state.blanked, True, struct_of(state)
        self._keeps = True
        self._predict = bound(blanking.predict, struct, int, int)
        self._settle = bound(blanking.settle, struct, int)

    def take_in(self, state: State) -> None:
        """Put a state's samples where the model reads them."""
        if state.block is None:
            self._newest[...] = state.x if self._chosen is None else state.x[:, self._chosen]
            self.samples = 1
            if self._keeps:
                self._take_part(state.time, 1, 0)
            return
        block = state.block if self._chosen is None else state.block[..., self._chosen]
        total, room = len(block), self._hello.block
        # A block longer than usual goes through in parts, and only a window needs them all.
        for end in range((total - 1) % room + 1, total + 1, room) if self._windowed else [total]:
            samples = min(end, room)
            self.sensor.samples[-samples:] = block[end - samples : end]
            self.samples = samples
            if self._keeps:
                self._take_part(state.time, samples, total - end)

    def _take_part(self, time: float, samples: int, to_come: int) -> None:
        if self._blanks:
            self._predict(samples, to_come)
        if self._windowed:
            self._keep(time - to_come * self._hello.dt, samples)

    def read(self, state: State) -> None:
        self.take_in(state)
        for run in self._runs:
            run()

    def settle(self) -> None:
        if self._blanks:
            self._settle(self.samples)
