"""The control step, compiled: one path for any number of oscillators, network, target and guard.

samples → take_in → [the model's graph] → judge → command → [the reply] → watch

With pulses, `arrive` and `blank` go before `take_in`, and `pulse` takes the place of `command`.
"""

from dataclasses import dataclass

from controller.arrays import Array
from controller.compiled import compiled
from controller.control.actuator.directions import actuate
from controller.control.check.clock import read_clock
from controller.control.check.faults import UNCERTAIN
from controller.control.check.motion import ChannelWatch, RhythmWatch, watch_channels, watch_rhythm
from controller.control.check.state import Health, check_units, name_faults
from controller.control.guard.limits import Limits, admit, restrain
from controller.control.law import coupling
from controller.control.law.pulses import Pulses, count_ticks, give_pulses, note_held
from controller.control.read.blanking import Blanking, hide, predict, remember
from controller.control.read.history import add_samples, fill_windows
from controller.control.read.rates import Rates, note_stimulus
from controller.control.read.sensor import Sensor, read_phases
from controller.control.read.uncertainty import Gauge, check_uncertainty

# What `judge` makes of a plant, from worst to best.
BAD_CLOCK, NONE_HEALTHY, SOME_HEALTHY, SUSPECT_UNITS = range(4)


@dataclass
class Step:
    """All that the step keeps for one plant."""

    sensor: Sensor
    health: Health
    gauge: Gauge
    rhythm: RhythmWatch
    channels: ChannelWatch
    rates: Rates
    coupling: coupling.Coupling
    directions: Array  # the actuation's table
    lead: float  # rad at rate 1, from a state to the middle of the time for which row 0 acts
    turn_a_row: float
    limits: Limits


@dataclass
class PulsedStep:
    """Apart from `Step`, so that a loop without pulses neither compiles nor runs any of this."""

    step: Step
    pulses: Pulses
    blanking: Blanking


@compiled
def blank(pulsed: PulsedStep, samples: int, to_come: int) -> None:
    """For the last `samples` of the sensor's buffer, after which the state has more `to_come`."""
    step, pulses = pulsed.step, pulsed.pulses
    block = step.sensor.samples[-samples:]
    predict(pulsed.blanking, pulses, step.rates.own, block, pulses.tick - to_come)


@compiled
def arrive(pulsed: PulsedStep, t: float, samples: int) -> None:
    count_ticks(pulsed.pulses, t, samples, pulsed.step.limits.ticks.dt)


@compiled
def take_in(step: Step, t: float, samples: int) -> None:
    """Only for a window model: keep the last `samples` of the sensor's buffer."""
    add_samples(step.sensor.history, t, step.sensor.samples[-samples:])
    fill_windows(step.sensor.history, step.sensor.states)


@compiled
def judge(step: Step, t: float, samples: int, greeted: bool) -> int:
    """Read each oscillator's phase, and name its faults."""
    ticks, faults = step.limits.ticks, step.limits.faults
    read_clock(ticks, t, samples, greeted)
    read_phases(step.sensor)
    name_faults(step.health, step.sensor, faults, ticks.fault)
    suspect = check_units(step.health, step.sensor, faults)
    check_uncertainty(step.gauge, step.sensor, faults, t)
    if ticks.fault:
        return BAD_CLOCK
    if suspect:
        return SUSPECT_UNITS
    for i in range(len(faults)):
        if not faults[i] & ~UNCERTAIN:  # which casts no doubt on the clock
            return SOME_HEALTHY
    return NONE_HEALTHY


@compiled
def post(step: Step, time: float) -> None:
    """In lockstep all plants post before any is answered."""
    coupling.post(step.coupling, step.sensor, step.limits.faults, time)


@compiled
def command(step: Step, time: float, gain: float, halted: bool) -> int:
    """Set the plant's stimulus, at the loop's `time`. Returns the bits of all its faults."""
    own, limits = step.coupling, step.limits
    coupling.post(own, step.sensor, limits.faults, time)
    coupling.pull(own, step.sensor, 0.0 if halted else gain, time)
    if own.integral_time:
        passed = min(limits.ticks.elapsed, limits.valid_for)
        coupling.integrate(own, limits.faults, limits.held_back, passed, gain != 0 and not halted)
    phases, rates = step.sensor.phases, step.rates.used
    actuate(step.directions, phases, rates, own.speed_changes, step.lead, step.turn_a_row, limits.u)
    return admit(limits, halted)


@compiled
def pulse(pulsed: PulsedStep, samples: int, halted: bool) -> int:
    """Set the plant's stimulus to its pulses. Returns the bits of all its faults."""
    step, pulses = pulsed.step, pulsed.pulses
    sensor, limits = step.sensor, step.limits
    give_pulses(pulses, sensor, step.rates.own, limits, halted)
    found = restrain(limits, halted)
    note_held(pulses, limits.u[0])
    if pulses.blanking:
        remember(pulsed.blanking, pulses, sensor, limits.faults)
        hide(pulses, sensor.samples[-samples:])
    return found


@compiled
def watch(step: Step, samples: int) -> None:
    """Follow the rates, and the faults that show only over time. It can wait for the reply."""
    ticks, faults, standing = step.limits.ticks, step.limits.faults, step.health.standing
    if watch_rhythm(step.rhythm, step.rates, step.sensor, ticks, faults, standing):
        if not step.coupling.of_amplitude:  # whose table says nothing of the phase's speed
            phases, u = step.sensor.phases, step.limits.u[0]
            note_stimulus(step.rates, step.directions, phases, step.lead, u)
        coupling.post_rates(step.coupling, step.rates.used, faults)
    watch_channels(step.channels, step.sensor.samples[-samples:], ticks, faults, standing)


@compiled
def withdraw(step: Step) -> None:
    coupling.withdraw(step.coupling)
