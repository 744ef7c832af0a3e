"""The refusals and warnings about a rhythm, in the words that users read."""

from trainer.recording import Recording
from trainer.rhythm.result import Stretch

LEAST_CYCLES = 20
MOST_LISTED = 6  # stretches or trials in one message


def _time(recording: Recording, samples: float) -> str:
    return f"{samples * recording.dt:.4g} {recording.time_unit}".rstrip()


def _listed(items: list[str], count: int) -> str:
    more = f", and {count - MOST_LISTED} more" if count > MOST_LISTED else ""
    return ", ".join(items[:MOST_LISTED]) + more


def no_rhythm(recording: Recording) -> str:
    return (
        f"{recording.name} has no rhythm: no cycle repeats, as in noise or a random walk, or in a "
        f"recording of too few cycles to show one. Training needs at least {LEAST_CYCLES}.\n"
        "Choose the oscillating channels with --columns and the stretch with --start and --stop, "
        "or record for longer."
    )


def only_spells(recording: Recording) -> str:
    return (
        f"{recording.name} has no rhythm that lasts: a few like cycles come now and then, as they "
        "do in chaos or noise, and most of it is irregular.\nChoose a steady stretch with --start "
        "and --stop, or the steady trials with --trials."
    )


def too_few_cycles(recording: Recording, cycles: int) -> str:
    return (
        f"{recording.name} holds about {cycles} cycles, which is too few: training needs at least "
        f"{LEAST_CYCLES}.\nRecord for longer, or pass several files together."
    )


def ringing(recording: Recording) -> str:
    return (
        f"The oscillation in {recording.name} dies out: it is damped ringing that decays towards "
        "rest, not a limit cycle.\nRecord where it sustains itself, or choose such a stretch with "
        "--start and --stop."
    )


def chaos(recording: Recording) -> str:
    return (
        f"{recording.name} looks like chaos, not a limit cycle: its cycles never repeat, and "
        "nearby states drift apart.\nA chaotic oscillator has no asymptotic phase. Record it at "
        "parameters where it is periodic."
    )


def unlike_trials(recording: Recording, periods: dict[int, float]) -> str:
    fastest, *_, slowest = sorted(periods, key=periods.__getitem__)
    return (
        f"The trials of {recording.name} have different periods, from "
        f"{_time(recording, periods[fastest])} (trial {fastest}) to "
        f"{_time(recording, periods[slowest])} (trial {slowest}), so they are not one oscillator.\n"
        f"Choose trials that share a period with --trials, such as --trials {fastest}."
    )


def strays(recording: Recording, indices: list[int]) -> str:
    trials = [str(recording.origin(index).trial) for index in indices[:MOST_LISTED]]
    return (
        f"Left out {len(indices)} of {len(recording.trajectories)} trajectories, which had not "
        "joined the cycle by their end: they go to another attractor, or return too slowly "
        f"(trial {_listed(trials, len(indices))})."
    )


def _place(recording: Recording, stretch: Stretch) -> str:
    origin = recording.origin(stretch.trajectory)
    start, stop = (origin.start + recording.dt * k for k in (stretch.start, stretch.stop))
    several = recording.origin(len(recording.trajectories) - 1).trial != recording.origin(0).trial
    trial = f" of trial {origin.trial}" if several else ""
    return f"t = {start:.5g} to {stop:.5g}{trial} ({stretch.reason})"


def left_out(recording: Recording, stretches: list[Stretch]) -> str:
    longest = sorted(stretches, key=lambda stretch: stretch.start - stretch.stop)[:MOST_LISTED]
    longest.sort(key=lambda stretch: (stretch.trajectory, stretch.start))
    samples = sum(stretch.stop - stretch.start for stretch in stretches)
    share = samples / sum(map(len, recording.trajectories))
    places = _listed([_place(recording, stretch) for stretch in longest], len(stretches))
    return f"Left out {share:.1%} of the samples, where there is no rhythm: {places}."


def hum(recording: Recording, period: float) -> str:
    return f"Ignored mains hum, of period {_time(recording, period)}, in the search for the rhythm."


RESONANCE = (
    "The rhythm waxes and wanes as resonant noise does. It has a phase while it is strong, but may "
    "not be a self-sustained oscillator."
)
