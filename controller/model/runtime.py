"""Run a model's graphs with onnxruntime."""

import hashlib
import json
import math
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from controller.arrays import Array
from controller.errors import PhasesyncError
from controller.model.folder import MODEL_FILES, find_folder, read_graphs
from controller.model.manifest import GRAPHS, Manifest, damaged, read_manifest

# Its official builds report their use over the network, unless this is set before they load.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime
from onnxruntime import InferenceSession as Session

ROWS_A_RUN = 8192  # bounds the memory that a graph's hidden layers take
WARM_UP_RUNS = 2


def open_session(graph: bytes) -> Session:
    """One thread that never spins, so that nothing competes with a control loop."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.log_severity_level = 3
    return Session(graph, options, providers=["CPUExecutionProvider"])


def bound_run(session: Session, buffers: Mapping[str, Array]) -> Callable[[], None]:
    """A warmed-up call of a step graph, which reads and fills the buffers of its ports' names."""
    binding = session.io_binding()
    ports = [(binding.bind_output, each.name) for each in session.get_outputs()]
    for bind, name in [(binding.bind_input, "state"), *ports]:
        if (buffer := buffers.get(name)) is not None:
            bind(name, "cpu", 0, np.float32, buffer.shape, buffer.ctypes.data)
    run = partial(session.run_with_iobinding, binding)
    # The public wrapper adds some microseconds to each step. So the call that it wraps is
    # used, for as long as onnxruntime has it.
    with suppress(AttributeError, TypeError):
        options = onnxruntime.RunOptions()
        direct = partial(session._sess.run_with_iobinding, binding._iobinding, options)
        direct()
        run = direct
    for _ in range(WARM_UP_RUNS):
        run()
    return run


class Model:
    """A manifest and its graphs. States are [n, state_size] and phases [n], in radians."""

    def __init__(self, manifest: Manifest, graphs: Mapping[str, bytes], name: str = "the model"):
        self.manifest = manifest
        self.graphs = dict(graphs)
        self.name = name
        self.sessions = {graph: open_session(graphs[graph]) for graph in GRAPHS}

    @property
    def omega(self) -> float:
        return self.manifest.omega

    @property
    def period(self) -> float:
        return math.tau / self.omega

    @property
    def checksum(self) -> str:
        """One SHA-256 over the checksums of all the graphs."""
        listing = json.dumps(self.manifest.checksums, sort_keys=True)
        return hashlib.sha256(listing.encode()).hexdigest()

    @property
    def gives_uncertainty(self) -> bool:
        """Whether the step graph has that second output, as a band model's does."""
        return any(each.name == "uncertainty" for each in self.sessions["step"].get_outputs())

    def run(self, graph: str, rows: Array, outputs: Sequence[str] = ()) -> Array:
        """A graph's first output, or the named ones side by side."""
        session = self.sessions[graph]
        source = session.get_inputs()[0]
        if rows.ndim != 2 or rows.shape[1] != source.shape[1]:
            raise PhasesyncError(
                f"{self.name} takes a {source.name} of shape [n, {source.shape[1]}], "
                f"and was given {list(rows.shape)}."
            )
        rows = np.ascontiguousarray(rows, dtype=np.float32)
        starts = range(0, max(len(rows), 1), ROWS_A_RUN)
        names = list(outputs) or [session.get_outputs()[0].name]
        parts = [session.run(names, {source.name: rows[k : k + ROWS_A_RUN]}) for k in starts]
        return np.block(parts).astype(float)

    def readings(self, states: Array) -> tuple[Array, Array, Array, Array]:
        """As `read`, then the length of (Y1, Y2), and the graph's own uncertainty or else NaN."""
        own = self.gives_uncertainty
        reading = self.run("step", states, ("reading", "uncertainty") if own else ())
        phases = np.arctan2(reading[:, 1], reading[:, 0]) % math.tau
        uncertainties = reading[:, 3] if own else np.full(len(phases), np.nan)
        lengths = np.hypot(reading[:, 0], reading[:, 1])
        return phases, np.sqrt(np.maximum(reading[:, 2], 0)), lengths, uncertainties

    def read(self, states: Array) -> tuple[Array, Array]:
        """Each state's phase in [0, 2π), and its distance from the cycle in standard deviations."""
        return self.readings(states)[:2]

    def phase(self, states: Array) -> Array:
        return self.read(states)[0]

    def encode(self, states: Array) -> Array:
        return self.run("encoder", states)

    def decode(self, latents: Array) -> Array:
        return self.run("decoder", latents)

    def cycle(self, phases: Array) -> Array:
        latents = np.zeros((np.size(phases), 2 + len(self.manifest.decay_rates)))
        latents[:, 0], latents[:, 1] = np.cos(phases), np.sin(phases)
        return self.decode(latents)

    def tangent(self, phases: Array) -> Array:
        """∂f_dec/∂θ on the cycle."""
        return self.run("decoder_derivative", np.reshape(phases, (-1, 1)) % math.tau)

    def sensitivity(self, phases: Array) -> Array:
        """Z: a column for each learned input or, without any, for each column of the state."""
        return self.run("sensitivity", np.reshape(phases, (-1, 1)) % math.tau)


def load_model(model: str | Path) -> Model:
    """Open a model folder or a shipped name."""
    folder = find_folder(model)
    manifest = read_manifest(folder)
    graphs = read_graphs(folder, manifest)
    try:
        loaded = Model(manifest, graphs, str(model))
    except Exception as error:  # onnxruntime's errors share no narrower base
        raise damaged(folder, f"onnxruntime cannot open a graph ({error})") from error
    widths = {
        "step": manifest.state_size,
        "encoder": manifest.state_size,
        "decoder": 2 + len(manifest.decay_rates),
    }
    found = {graph: loaded.sessions[graph].get_inputs()[0].shape[-1] for graph in widths}
    responses = loaded.sessions["sensitivity"].get_outputs()[0].shape[-1]
    if found != widths or responses != (len(manifest.inputs) or manifest.state_size):
        raise damaged(folder, "the graphs' shapes do not match the lists in model.json")
    return loaded


def model_from(files: Mapping[str, bytes], name: str) -> Model:
    """From the files of its folder, as a run log carries them."""
    with TemporaryDirectory() as folder:
        for file in MODEL_FILES & files.keys():
            Path(folder, file).write_bytes(files[file])
        model = load_model(folder)
    model.name = name
    return model
