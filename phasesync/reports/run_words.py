"""An actuator and a change of setting, as reports and pictures name them."""

from controller.control.settings import Change
from controller.wire.messages import ActuatorTerms


def actuator_in_words(actuator: ActuatorTerms) -> str:
    parts = [
        actuator.polarity if actuator.sign else None,
        "on or off" if actuator.on_off else None,
        "balanced" if actuator.balanced else None,
        "one shared electrode" if actuator.shared else None,
    ]
    return ", ".join(filter(None, parts)) or "two-way"


def change_in_words(change: Change) -> str:
    parts = [
        {True: "paused", False: "resumed", None: None}[change.paused],
        {True: "too many connections", False: "room again", None: None}[change.crowded],
        None if change.gain is None else f"gain {change.gain:g}",
        None if change.shift is None else f"shift {change.shift:+.3g} rad",
        None if change.clock_frequency is None else f"clock frequency {change.clock_frequency:g}",
        None if change.target is None else f"target {change.target}",
        None if change.relearn is None else f"relearn {change.relearn:.40}",
    ]
    return ", ".join(filter(None, parts))
