"""Whether each oscillator's phase can be trusted, and if not, why."""

import numpy as np

from controller.arrays import Array
from controller.control.rhythm_watch import RhythmWatch
from controller.control.sensor import Sensor
from controller.control.unit_watch import OFF_CYCLE, UnitWatch
from controller.model.runtime import Model
from controller.wire.messages import Status

LOOKS_A_PERIOD = 8
MOST_TICKS_A_LOOK = 16  # so that a clock that crawls or stands is noticed too
UNUSUAL = 2.0  # times the distance from the cycle at the last look

Faults = dict[Status, Array]  # which oscillators have each fault, the most telling fault first


class Health:
    """`faults` checks every state. What only shows over time is left to `look`."""

    def __init__(self, model: Model, sensor: Sensor):
        manifest, count = model.manifest, len(sensor.states)
        self._sensor = sensor
        self._squared_limit = manifest.distance_limit**2
        self.squared_usual = 0.0  # a state further from the cycle than this gets a closer look
        self._look_interval = model.period / LOOKS_A_PERIOD
        scale = np.resize(manifest.scale, manifest.state_size)
        self._rhythm = RhythmWatch(model.omega, scale, count)
        self._units = UnitWatch(model, count)
        self._looked_at, self._ticks = -np.inf, 0
        self.clear = False  # no fault is standing, so only the newest state can bring one

    def faults(self) -> Faults:
        """The faults of the state that the sensor has just read."""
        sensor = self._sensor
        usual = self.clear and sensor.reading[:, 2].max() <= self.squared_usual
        if usual and np.isfinite(sensor.reading).all() and not sensor.filling():
            return {}
        near = sensor.reading[:, 2] <= self._squared_limit
        faults = self._unreadable()
        with np.errstate(all="ignore"):
            self._units.look(sensor.states, sensor.reading[:, 2])
        faults[Status.WRONG_UNITS] = self._units.wrong
        faults[Status.FAR] = ~(near & np.isfinite(sensor.reading).all(axis=1))
        faults[Status.STOPPED] = self._rhythm.stopped
        faults[Status.WRONG_RATE] = self._rhythm.wrong_rate
        faults = {status: rows for status, rows in faults.items() if rows.any()}
        self.clear = not faults
        return faults

    def _unreadable(self) -> Faults:
        sensor = self._sensor
        faults = {Status.NOT_FINITE: np.asarray(~np.isfinite(sensor.sample).all(axis=1))}
        if sensor.history:
            faults[Status.FILLING] = sensor.history.filling()
        return faults

    def look(self, t: float) -> None:
        """Called once a tick, after the reply."""
        self._ticks += 1
        if 0 <= t - self._looked_at < self._look_interval and self._ticks < MOST_TICKS_A_LOOK:
            return
        self._looked_at, self._ticks = t, 0
        sensor, rhythm = self._sensor, self._rhythm
        readable = sensor.reading[:, 2] <= self._squared_limit
        if not self.clear:
            for rows in self._unreadable().values():
                readable &= ~rows
        furthest = float(sensor.reading[:, 2].max(initial=0, where=readable))
        self.squared_usual = min(max(UNUSUAL**2 * furthest, OFF_CYCLE**2), self._squared_limit)
        with np.errstate(all="ignore"):
            self._units.look(sensor.states, sensor.reading[:, 2])
            rhythm.look(t, sensor.states, sensor.phases(), readable & ~self._units.wrong)
        self.clear = (
            self.clear and not (self._units.wrong | rhythm.stopped | rhythm.wrong_rate).any()
        )
