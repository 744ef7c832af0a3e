"""Run the model on one plant's samples, in buffers that are made once."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import onnxruntime

from controller.arrays import Array
from controller.control.channels import columns_of
from controller.control.history import History
from controller.model.runtime import Model
from controller.wire.messages import Hello, State

ROWS_A_RUN = 1024  # the hidden layers of this many rows stay in the cache
WARM_UP_RUNS = 2


def _prepare_run(
    session: onnxruntime.InferenceSession, states: Array, reading: Array
) -> Callable[[], None]:
    """A call that fills `reading` from `states`, both in place."""
    binding = session.io_binding()
    binding.bind_input("state", "cpu", 0, np.float32, states.shape, states.ctypes.data)
    binding.bind_output("reading", "cpu", 0, np.float32, reading.shape, reading.ctypes.data)
    # onnxruntime's Python wrapper, and making the options anew, would add a third to a small run.
    run = partial(session._sess.run_with_iobinding, binding._iobinding, onnxruntime.RunOptions())
    for _ in range(WARM_UP_RUNS):
        run()
    return run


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
        parts = [slice(k, k + ROWS_A_RUN) for k in range(0, count, ROWS_A_RUN)]
        session = model.sessions["step"]
        self._runs = [_prepare_run(session, self.states[k], self.reading[k]) for k in parts]

    def remember(self, state: State) -> None:
        self.sample = state.x if self._as_sent else state.x[:, self.columns]
        if self.history:
            self.history.add(state.t, self.sample)

    def read(self, state: State) -> None:
        self.remember(state)
        if self.history:
            self.states[:] = self.history.windows().reshape(self.states.shape)
        else:
            self.states[...] = self.sample
        for run in self._runs:
            run()

    def filling(self) -> bool:
        return self.history is not None and bool(self.history.filling().any())

    def phases(self) -> Array:
        """In [0, 2π], and 0 where the reading is not a number."""
        # Half a turn back and forth, because NumPy's remainder costs more than its arctan2.
        phases = np.arctan2(-self.reading[:, 1], -self.reading[:, 0])
        phases += math.pi
        return np.fmax(phases, 0, out=phases)
