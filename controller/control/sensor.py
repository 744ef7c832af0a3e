"""Run the model on one plant's samples, in buffers that are made once."""

import math

import numpy as np
import onnxruntime

from controller.arrays import Array
from controller.control.channels import columns_of
from controller.control.history import History
from controller.model.runtime import Model
from controller.wire.messages import Hello, State

ROWS_A_RUN = 1024  # the hidden layers of this many rows stay in the cache
WARM_UP_RUNS = 2


def _bind(session: onnxruntime.InferenceSession, states: Array, reading: Array) -> object:
    binding = session.io_binding()
    binding.bind_input("state", "cpu", 0, np.float32, states.shape, states.ctypes.data)
    binding.bind_output("reading", "cpu", 0, np.float32, reading.shape, reading.ctypes.data)
    for _ in range(WARM_UP_RUNS):
        session.run_with_iobinding(binding)
    return binding


class Sensor:
    """After `read`, `states` is what the model saw and `reading` what it made of it."""

    def __init__(self, model: Model, hello: Hello):
        manifest, count = model.manifest, hello.oscillators
        self.columns = columns_of(manifest.channels, hello)
        self._as_sent = self.columns == list(range(len(hello.channels)))
        self.history = None
        if manifest.window and manifest.window.lags[-1] > 0:
            self.history = History(manifest.window, model.period, hello, len(self.columns))
        self.states = np.zeros((count, manifest.state_size), np.float32)
        self.reading = np.zeros((count, 3), np.float32)  # Y1, Y2, squared distance from the cycle
        self.sample = self.states  # the newest one, [oscillators, the model's channels]
        self._session = model.sessions["step"]
        runs = [slice(k, k + ROWS_A_RUN) for k in range(0, count, ROWS_A_RUN)]
        self._bindings = [_bind(self._session, self.states[k], self.reading[k]) for k in runs]

    def remember(self, state: State) -> None:
        self.sample = state.x if self._as_sent else state.x[:, self.columns]
        if self.history:
            self.history.add(state.t, self.sample)

    def read(self, state: State) -> None:
        self.remember(state)
        if self.history:
            self.states[:] = self.history.windows().reshape(self.states.shape)
        else:
            self.states[:] = self.sample
        for binding in self._bindings:
            self._session.run_with_iobinding(binding)

    def filling(self) -> bool:
        return self.history is not None and bool(self.history.filling().any())

    def phases(self) -> Array:
        """In [0, 2π], and 0 where the reading is not a number."""
        # Half a turn back and forth, because NumPy's remainder costs more than its arctan2.
        phases = np.arctan2(-self.reading[:, 1], -self.reading[:, 0])
        phases += math.pi
        return np.fmax(phases, 0, out=phases)
