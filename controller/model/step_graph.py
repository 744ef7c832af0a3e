"""Make a model's step graph lighter, when it is loaded, without changing what it computes.

Each node costs onnxruntime about a microsecond, and it runs narrow products poorly. So linear maps
that follow one another become one, and the end of the distance is left to the compiled step.
"""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from controller.arrays import Array, wrap
from controller.model.runtime import Model, Session, open_session

CHECKED_STATES = 256
SAME_PHASE = 2e-5  # rad: what float32's rounding makes of a phase
SAME_DISTANCE = 1e-3  # in σ², where the stored graph itself loses digits

_empty = partial(np.zeros, 0, np.float32)


@dataclass
class CyclePoints:
    """For a state s in σ, distance² = the least (offsets + weights·s), plus the mean of s²."""

    gains: Array = field(default_factory=_empty)  # [columns]: s = gains·state + shifts
    shifts: Array = field(default_factory=_empty)
    # [points, columns padded with zeros to a multiple of four]
    weights: Array = field(default_factory=lambda: _empty().reshape(0, 0))
    offsets: Array = field(default_factory=_empty)  # [points]


@dataclass
class WindowSizes:
    """A window's `shape` is its features and then `softness`, scaled to a length of 1."""

    width: int = 0
    softness: float = 0.0
    smallest: float = 0.0  # the logarithms of the features' usual lengths
    largest: float = 0.0


def size_distance(sizes: WindowSizes, last: float) -> float:
    """What a window's size adds to its distance², from the last entry of its shape."""
    squared = 1.0 - last * last
    log_size = 0.5 * math.log(max(squared * (sizes.softness / last) ** 2, 1e-12))
    return squared + (log_size - min(max(log_size, sizes.smallest), sizes.largest)) ** 2


class StepGraph(NamedTuple):
    """The session gives `reading`: Y1, Y2 and, with neither points nor sizes, the distance².

    With sizes, it also gives `shape`, and `nearest`, which is the rest of the distance².
    """

    session: Session
    points: CyclePoints
    sizes: WindowSizes


class _Affine(NamedTuple):
    source: str
    weights: Array  # [sources, outputs]
    biases: Array

    def after(self, first: "_Affine") -> "_Affine":
        biases = first.biases @ self.weights + self.biases
        return _Affine(first.source, first.weights @ self.weights, biases)


class _Rewriter:
    """Reads a stored graph from its outputs back, and writes a new one. A misfit raises."""

    def __init__(self, stored: bytes):
        import onnx

        self._onnx, self._model = onnx, onnx.load_from_string(stored)
        graph, read = self._model.graph, onnx.numpy_helper.to_array
        self.makers = {node.output[0]: node for node in graph.node}
        self.constants = {each.name: read(each).astype(float) for each in graph.initializer}
        for name, node in self.makers.items():
            if node.op_type == "Constant":
                self.constants[name] = read(node.attribute[0].t).astype(float)
        self._nodes: list[Any] = []
        self._weights: list[Any] = []

    def back(self, name: str, *inputs: int) -> str:
        for place in inputs:
            name = self.makers[name].input[place]
        return name

    def _one_map(self, name: str) -> _Affine | None:
        node = self.makers.get(name)
        if not node or node.op_type not in ("Gemm", "MatMul", "Sub", "Div"):
            return None
        if (given := self.constants.get(node.input[1])) is None:
            return None
        if node.op_type == "Sub":
            return _Affine(node.input[0], np.eye(len(given)), -given)
        flipped = any(each.name == "transB" and each.i for each in node.attribute)
        weights = np.diag(1 / given) if node.op_type == "Div" else given.T if flipped else given
        biases = self.constants[node.input[2]] if node.input[2:] else np.zeros(weights.shape[1])
        return _Affine(node.input[0], weights, biases)

    def linear(self, name: str, until: str = "") -> _Affine:
        """All the linear maps that lead up to `name`, as one."""
        whole = self._one_map(name)
        assert whole
        while whole.source != until and (earlier := self._one_map(whole.source)):
            whole = whole.after(earlier)
        return whole

    def layers(self, name: str) -> list[_Affine]:
        """Of the network that gives `name`, with x·sigmoid(x) between them."""
        found = [self.linear(name)]
        while (node := self.makers.get(found[0].source)) and node.op_type == "Mul":
            found.insert(0, self.linear(node.input[0]))
        return found

    def add(self, kind: str, *inputs: str, name: str = "", **options: Any) -> str:
        name = name or f"{kind}{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(kind, inputs, [name], **options))
        return name

    def add_linear(self, source: str, weights: Array, biases: Array, name: str = "") -> str:
        names = [f"{part}{len(self._nodes)}" for part in ("weights", "biases")]
        arrays = weights.astype(np.float32), biases.astype(np.float32)
        self._weights += map(self._onnx.numpy_helper.from_array, arrays, names)
        return self.add("Gemm", source, *names, name=name)

    def add_network(self, source: str, layers: list[_Affine]) -> None:
        for _, weights, biases in layers[:-1]:
            source = self.add_linear(source, weights, biases)
            source = self.add("Mul", source, self.add("Sigmoid", source))
        self.add_linear(source, *layers[-1][1:], name="reading")

    def session(self, **widths: int) -> Session:
        helper, graph = self._onnx.helper, self._model.graph
        outputs = [
            helper.make_tensor_value_info(name, self._onnx.TensorProto.FLOAT, ["n", width])
            for name, width in widths.items()
        ]
        graph.CopyFrom(helper.make_graph(self._nodes, "step", graph.input, outputs, self._weights))
        return open_session(self._model.SerializeToString())


def _for_a_state(graph: _Rewriter) -> StepGraph:
    scores = graph.back("reading", 1, 2, 0)
    standard, layers = graph.linear(graph.back(scores, 0)), graph.layers(graph.back("reading", 0))
    _, weights, offsets = graph.linear(scores, until=graph.back(scores, 0))
    graph.add_network(layers[0].source, layers)
    padded = np.pad(weights.T, [(0, 0), (0, -len(weights) % 4)])
    parts = np.diag(standard.weights), standard.biases, padded, offsets
    points = CyclePoints(*(np.array(part, np.float32, order="C") for part in parts))
    return StepGraph(graph.session(reading=2), points, WindowSizes())


def _for_a_window(graph: _Rewriter) -> StepGraph:
    layers = graph.layers(graph.back("reading", 0))
    scores, shape = graph.linear(graph.back("reading", 1, 0, 0, 0)), layers[0].source
    features = graph.linear(graph.back(shape, 0))
    softness = math.sqrt(graph.constants[graph.back(shape, 1, 0, 1)])
    usual = [float(graph.constants[graph.back("reading", 1, 1, 0, 1, k)]) for k in (1, 2)]
    wider = np.pad(features.weights, [(0, 0), (0, 1)]), np.append(features.biases, softness)
    graph.add("LpNormalization", graph.add_linear(features.source, *wider), name="shape")
    first, scores = (
        each._replace(weights=np.pad(each.weights, [(0, 1), (0, 0)]))
        for each in (layers[0], scores)
    )
    graph.add_network("shape", [first, *layers[1:]])
    graph.add("ReduceMin", graph.add_linear("shape", *scores[1:]), name="nearest", axes=[1])
    sizes = WindowSizes(len(wider[1]), softness, *usual)
    return StepGraph(graph.session(reading=2, nearest=1, shape=sizes.width), CyclePoints(), sizes)


def _agrees(light: StepGraph, model: Model) -> bool:
    """Whether it reads states on and near the cycle as the stored graph does."""
    states = model.cycle(np.linspace(0, math.tau, CHECKED_STATES)).astype(np.float32)
    states[::2] += 0.1 * np.sin(np.arange(states.shape[1]) + 1.0) * states.std(axis=0)
    if light.sizes.width:
        states[1::8] *= np.float32(3)
        states[3::8] /= np.float32(3)
    stored, (reading, *more) = model.run("step", states), light.session.run(None, {"state": states})
    if light.sizes.width:
        distances = more[0][:, 0] + [size_distance(light.sizes, each) for each in more[1][:, -1]]
    else:
        points = light.points
        standard = states * points.gains + points.shifts
        scores = standard @ points.weights[:, : states.shape[1]].T + points.offsets
        distances = scores.min(axis=1) + np.mean(standard**2, axis=1)
    turn = wrap(np.arctan2(reading[:, 1], reading[:, 0]) - np.arctan2(stored[:, 1], stored[:, 0]))
    return bool(
        np.abs(turn).max() < SAME_PHASE and np.abs(distances - stored[:, 2]).max() < SAME_DISTANCE
    )


def step_graph(model: Model) -> StepGraph:
    """The lighter graph where it can be made and agrees, and otherwise the stored one."""
    rewrite = _for_a_window if model.manifest.window else _for_a_state
    try:
        if not model.gives_uncertainty:
            light = rewrite(_Rewriter(model.graphs["step"]))
            if _agrees(light, model):
                return light
    except Exception:  # any graph is allowed, and onnxruntime's errors share no narrower base
        pass
    return StepGraph(model.sessions["step"], CyclePoints(), WindowSizes())
