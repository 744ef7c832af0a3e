"""Equations of your own. Give this file's path wherever a command takes a SYSTEM."""

channels = ["x", "y"]
start = [2.0, 0.0]


def field(state, mu=1.0):
    x, y = state
    return y, mu * (1 - x * x) * y - x
