"""Stuart–Landau's exact phase dressed as a model, for putting known errors into."""

import math
from dataclasses import replace

import numpy as np

from controller.model.manifest import Manifest, Window
from controller.model.runtime import Model

OMEGA = math.tau - 1
ORIGIN = 2.2  # the model's phase where the system's is zero
MANIFEST = Manifest(OMEGA, ["x1", "x2"], [0.5**0.5] * 2, 2.0, [-2.0], [0.0], [True], True)


def circle(angles):
    return np.column_stack([np.cos(angles), np.sin(angles)])


class Exact(Model):
    def __init__(self, **changes):
        self.manifest = replace(MANIFEST, **changes)
        self.name = "exact"

    def read(self, states):
        radii = np.hypot(*states.T)
        phases = np.arctan2(states[:, 1], states[:, 0]) - np.log(radii) + ORIGIN
        return phases % math.tau, np.abs(radii - 1)

    def encode(self, states):
        return np.column_stack([circle(self.phase(states)), 1 - 1 / np.sum(states**2, axis=1)])

    def decode(self, latents):
        radii = (1 - latents[:, 2]) ** -0.5
        angles = np.arctan2(latents[:, 1], latents[:, 0]) - ORIGIN + np.log(radii)
        return radii[:, None] * circle(angles)

    def tangent(self, phases):
        return circle(phases - ORIGIN + math.pi / 2)

    def sensitivity(self, phases):
        return self.tangent(phases) - circle(phases - ORIGIN)


class Swapped(Exact):
    """The same with its channels the other way round."""

    def __init__(self):
        super().__init__(channels=["X2", "X1"])
        self.plain = Exact()

    def read(self, states):
        return self.plain.read(states[:, ::-1])

    def decode(self, latents):
        return self.plain.decode(latents)[:, ::-1]

    def tangent(self, phases):
        return self.plain.tangent(phases)[:, ::-1]

    def sensitivity(self, phases):
        return self.plain.sensitivity(phases)[:, ::-1]


class Delayed(Exact):
    """Sees x1 now and a quarter of a period ago, which on the cycle is x2."""

    def __init__(self, inputs=()):
        window = Window([0, 5], math.tau / OMEGA / 20)
        super().__init__(channels=["x1"], scale=[0.5**0.5], window=window, inputs=list(inputs))

    def sensitivity(self, phases):
        whole = super().sensitivity(phases)
        responses = {"x2": whole[:, 1], "alpha": np.ones_like(phases), "light": whole[:, 0]}
        inputs = self.manifest.inputs
        return np.column_stack([responses[name] for name in inputs]) if inputs else whole
