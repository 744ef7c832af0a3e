"""Make a model's step graph lighter, when it is loaded, without changing what it computes.

A third of the stored graph's time goes on standardizing the state and on its distance from the
cycle, which are narrow products that onnxruntime runs poorly. The first is folded into the
network's first layer, and the second is handed to the compiled step.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from controller.arrays import Array, wrap
from controller.model.runtime import Model, Session, open_session

CHECKED_STATES = 256
SAME_PHASE = 2e-5  # rad: what float32's rounding makes of a phase
SAME_DISTANCE = 1e-3  # in σ², where the stored graph itself loses digits


@dataclass
class CyclePoints:
    """For a state s in σ, distance² = the least (offsets + weights·s), plus the mean of s²."""

    gains: Array  # [columns]: s = gains·state + shifts
    shifts: Array
    weights: Array  # [points, columns padded with zeros to a multiple of four]
    offsets: Array  # [points]; with none, the graph gives the distance itself


class StepGraph(NamedTuple):
    session: Session  # state → reading: Y1, Y2 and, where there are no points, the distance
    points: CyclePoints


def _split(stored: bytes) -> StepGraph:
    """Raises LookupError or ValueError where the graph is not of the kind that can be split."""
    import onnx
    from onnx import numpy_helper

    model = onnx.load_from_string(stored)
    graph = model.graph
    constants = {each.name: numpy_helper.to_array(each) for each in graph.initializer}
    makers = {node.output[0]: node for node in graph.node}

    def product(name: str) -> tuple[str, Array, Array]:
        """The source, weights [outputs, sources] and biases of the Gemm that makes `name`."""
        source, weights, biases = makers[name].input
        flipped = any(each.name == "transB" and each.i for each in makers[name].attribute)
        return source, constants[weights] if flipped else constants[weights].T, constants[biases]

    phase, distance = makers["reading"].input
    nearest = makers[distance].input[2]
    standard, weights, offsets = product(makers[nearest].input[0])
    state, gains, shifts = product(standard)

    network = [makers[phase]]
    for node in reversed(graph.node):
        wanted = {name for later in network for name in later.input} - {standard}
        if node.output[0] in wanted:
            network.insert(0, node)
    (first,) = (node for node in network if standard in node.input)
    _, layer, biases = product(first.output[0])
    constants["folded.weights"] = (layer.astype(float) @ gains).T.astype(np.float32)
    constants["folded.biases"] = (layer.astype(float) @ shifts + biases).astype(np.float32)
    folded = [state, "folded.weights", "folded.biases"]
    first.CopyFrom(onnx.helper.make_node("Gemm", folded, first.output))
    network[-1].output[0] = "reading"

    used = {name for node in network for name in node.input} & constants.keys()
    reading = onnx.helper.make_tensor_value_info("reading", onnx.TensorProto.FLOAT, ["n", 2])
    kept = [numpy_helper.from_array(constants[name], name) for name in sorted(used)]
    graph.CopyFrom(onnx.helper.make_graph(network, "step", graph.input, [reading], kept))
    parts = (np.diag(gains), shifts, np.pad(weights, [(0, 0), (0, -len(shifts) % 4)]), offsets)
    points = CyclePoints(*(np.array(part, np.float32, order="C") for part in parts))
    return StepGraph(open_session(model.SerializeToString()), points)


def _agrees(light: StepGraph, model: Model) -> bool:
    """Whether it reads states on and near the cycle as the stored graph does."""
    states = model.cycle(np.linspace(0, math.tau, CHECKED_STATES)).astype(np.float32)
    points = light.points
    states[::2] += 0.1 * np.sin(np.arange(states.shape[1]) + 1.0) / points.gains
    stored, (y1, y2) = model.run("step", states), light.session.run(None, {"state": states})[0].T
    standard = states * points.gains + points.shifts
    scores = standard @ points.weights[:, : states.shape[1]].T + points.offsets
    distances = scores.min(axis=1) + np.mean(standard**2, axis=1)
    turn = wrap(np.arctan2(y2, y1) - np.arctan2(stored[:, 1], stored[:, 0]))
    return bool(
        np.abs(turn).max() < SAME_PHASE and np.abs(distances - stored[:, 2]).max() < SAME_DISTANCE
    )


def step_graph(model: Model) -> StepGraph:
    """The lighter graph where it can be made and agrees, and otherwise the stored one."""
    try:
        if not model.gives_uncertainty and _agrees(light := _split(model.graphs["step"]), model):
            return light
    except Exception:  # any graph is allowed, and onnxruntime's errors share no narrower base
        pass
    none = np.zeros(0, np.float32)
    return StepGraph(model.sessions["step"], CyclePoints(none, none, none.reshape(0, 0), none))
