"""What the server of `forked.py` does once, so that no daemon that it forks has to."""

import gc
import importlib

from numba.core.registry import cpu_target

for module in ("onnx", "controller.learn.learner", "controller.daemon.telemetry"):
    importlib.import_module(module)
cpu_target.target_context.refresh()
gc.freeze()
