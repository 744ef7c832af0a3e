"""Turn an autoencoder into ONNX graphs that are known to agree with it."""

import io
import math
import warnings

import numpy as np
import onnx
import torch
from torch import Tensor, nn

from controller.errors import PhasesyncError
from controller.model.folder import with_checksums
from controller.model.manifest import Manifest
from controller.model.runtime import Model
from trainer.autoencoder import Autoencoder, as_tensor

OPSET = 17
CHECKED_BATCH_SIZES = (1, 2, 7, 256)
TRACED_BATCH_SIZE = 3  # not among the checked sizes, so a frozen size cannot pass
TOLERANCE = 2e-3  # of an output's spread: float32 rounding stays far below, a wrong graph far above
ROUNDING = 1e-5  # of an output's size, for a channel whose mean dwarfs its spread
_PORTS = {
    "encoder": ("state", "latent"),
    "decoder": ("latent", "state"),
    "decoder_derivative": ("phase", "tangent"),
    "sensitivity": ("phase", "sensitivity"),
    "step": ("state", "reading"),
}


def _outputs(module: nn.Module, example: Tensor, result: str) -> dict[str, Tensor]:
    """By name. A step that gives two has the uncertainty as its second."""
    found = module(example)
    if isinstance(found, tuple):
        return dict(zip((result, "uncertainty"), found, strict=True))
    return {result: found}


def _trace(module: nn.Module, example: Tensor, source: str, result: str) -> bytes:
    buffer, outputs = io.BytesIO(), _outputs(module, example, result)
    with warnings.catch_warnings():
        # The tracing exporter is deprecated. But its successor takes 16 s for a model against 0.5,
        # for a step graph that runs no faster, and writes the source's paths into the graphs.
        warnings.simplefilter("ignore")
        torch.onnx.export(
            module,
            (example,),
            buffer,  # type: ignore[arg-type]
            input_names=[source],
            output_names=list(outputs),
            dynamic_axes={port: {0: "n"} for port in (source, *outputs)},
            opset_version=OPSET,
            dynamo=False,
        )
    graph = onnx.load_from_string(buffer.getvalue())
    for output in graph.graph.output:
        output.type.tensor_type.shape.dim[1].dim_value = outputs[output.name].shape[1]
    onnx.checker.check_model(graph)
    return graph.SerializeToString()


def _examples(autoencoder: Autoencoder, manifest: Manifest) -> dict[str, Tensor]:
    """Inputs around the whole cycle, a little off it, by the name of the port that takes them."""
    random = np.random.default_rng(0)
    count = max(CHECKED_BATCH_SIZES)
    phases = random.uniform(-math.pi, math.tau, (count, 1))
    amplitudes = 0.1 * random.standard_normal((count, len(manifest.decay_rates)))
    latents = as_tensor(np.hstack([np.cos(phases), np.sin(phases), amplitudes]))
    return {"phase": as_tensor(phases), "latent": latents, "state": autoencoder.decoder(latents)}


def _compare(model: Model, graph: str, module: nn.Module, example: Tensor) -> None:
    outputs = _outputs(module, example, _PORTS[graph][1])
    expected = torch.cat(list(outputs.values()), dim=1).numpy()
    allowed = TOLERANCE * expected.std(axis=0) + ROUNDING * (np.abs(expected).max(axis=0) + 1)
    for size in CHECKED_BATCH_SIZES:
        found = model.run(graph, example[:size].numpy(), list(outputs))
        if len(found) != size or not np.all(np.abs(found - expected[:size]) <= allowed):
            raise PhasesyncError(
                f"The exported {graph}.onnx does not match PyTorch at a batch of {size}, so no "
                "model was written.\nInstall the versions in constraints.txt, and train again."
            )


@torch.no_grad()
def export(autoencoder: Autoencoder, manifest: Manifest) -> Model:
    """The model in memory, checked against PyTorch, ready for `write_folder`."""
    modules = {graph: getattr(autoencoder, graph).eval() for graph in _PORTS}
    examples = _examples(autoencoder, manifest)
    graphs = {
        graph: _trace(modules[graph], examples[source][:TRACED_BATCH_SIZE], source, result)
        for graph, (source, result) in _PORTS.items()
    }
    model = Model(with_checksums(manifest, graphs), graphs)
    for graph, (source, _) in _PORTS.items():
        _compare(model, graph, modules[graph], examples[source])
    return model
