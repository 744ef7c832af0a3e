"""A window model in closed form, of V = 50 cos θ − 20 with θ' = 1 − sin θ · u."""

import numpy as np
import onnx.parser

from controller.model.folder import with_checksums
from controller.model.manifest import Manifest, Window
from controller.model.runtime import Model

LAG = 30
DT = np.pi / 2 / LAG  # so the window holds cos θ and sin θ

_POINT = """
    rest = Constant<value = float {-20}>()
    swing = Constant<value = float {50}>()
    centred = Sub(state, rest)
    point = Div(centred, swing)
    radius = ReduceL2<axes = [1]>(point)
    one = Constant<value = float {1}>()
    off = Sub(radius, one)
"""
_TURN = "c = Cos(phase) s = Sin(phase) z = Neg(s)"
_GRAPHS = {
    "step": "(float[n,2] state) => (float[n,3] reading) {"
    + _POINT
    + "square = Mul(off, off) reading = Concat<axis = 1>(point, square)}",
    "encoder": "(float[n,2] state) => (float[n,3] latent) {"
    + _POINT
    + "latent = Concat<axis = 1>(point, off)}",
    "decoder": """(float[n,3] latent) => (float[n,2] state) {
        w = Constant<value = float[3,2] {50, 0, 0, 50, 0, 0}>()
        b = Constant<value = float[2] {-20, -20}>()
        state = Gemm(latent, w, b)}""",
    "decoder_derivative": "(float[n,1] phase) => (float[n,2] tangent) {"
    + _TURN
    + " y = Concat<axis = 1>(z, c) k = Constant<value = float {50}>() tangent = Mul(y, k)}",
}


def voltage(phases):
    return 50 * np.cos(np.reshape(phases, (-1, 1))) - 20


def sine_model(inputs=("current",), sensitivity_fixed=True):
    columns = ", ".join(["z"] * (len(inputs) or 2))
    sensitivity = (
        f"(float[n,1] phase) => (float[n,{len(inputs) or 2}] sensitivity) "
        f"{{{_TURN} sensitivity = Concat<axis = 1>({columns})}}"
    )
    header = '<ir_version: 8, opset_import: ["" : 17]> graph '
    graphs = {
        name: onnx.parser.parse_model(header + text).SerializeToString()
        for name, text in {**_GRAPHS, "sensitivity": sensitivity}.items()
    }
    manifest = Manifest(
        omega=1.0,
        channels=["V"],
        scale=[50 / np.sqrt(2)],
        distance_limit=0.7,
        decay_rates=[-1.0],
        decay_frequencies=[0.0],
        decay_rates_fixed=[False],
        sensitivity_fixed=sensitivity_fixed,
        inputs=list(inputs),
        window=Window([0, LAG], DT),
    )
    return Model(with_checksums(manifest, graphs), graphs, "sine")
