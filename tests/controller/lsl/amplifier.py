"""A software amplifier. As a program, it takes its name, and its keywords as JSON."""

import json
import sys
import threading

import numpy as np

from controller.model.runtime import load_model

RATE = 100
LEAD = 1.0  # radians, of the second oscillator
LABELS = ["a1", "a2", "b1", "b2"]


class Amplifier(threading.Thread):
    """Two oscillators on the model's cycle, in volts, in chunks of three samples."""

    def __init__(self, name, stated_rate=RATE, rate=RATE, order=(0, 1, 2, 3), unit="volts"):
        import pylsl

        super().__init__()
        info = pylsl.StreamInfo(name, "EEG", 4, stated_rate, "float32", name)
        info.set_channel_labels([LABELS[k] for k in order])
        info.set_channel_units(unit)
        self.model, self.rate, self.order = load_model("stuart-landau"), rate, list(order)
        self.outlet, self.clock = pylsl.StreamOutlet(info), pylsl.local_clock
        self.done = threading.Event()
        self.age, self.sent = 0.0, []  # seconds by which samples come late; stamps and values

    def run(self):
        start, sent = self.clock(), 0
        while not self.done.wait(max(start + (sent + 3) / self.rate - self.clock(), 0)):
            for stamp in start - self.age + np.arange(sent, sent + 3) / self.rate:
                phases = (self.model.omega * stamp + np.array([0, LEAD])) % (2 * np.pi)
                states = self.model.cycle(phases).ravel()
                self.outlet.push_sample((states[self.order] / 1000).tolist(), stamp)
                self.sent.append([stamp, *states])
            sent += 3


if __name__ == "__main__":
    Amplifier(sys.argv[1], **json.loads(sys.argv[2])).run()
