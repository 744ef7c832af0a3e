"""Why a recording does not give the dynamics around its cycle, and what to record so it does."""

from dataclasses import dataclass, replace
from enum import Enum

from controller.model.manifest import Manifest

POOR_PHASE = 0.5  # rad rms on held-out cycles; past this, the data does not give even the phase
_PROBE = "record under a known random stimulus, as `phasesync probe` does."


class Cause(Enum):
    """Each is its own explanation, with a place for the evidence and for the limit it broke."""

    ONE_CHANNEL = f"one channel is not a whole state, and no stimulus was given. For Z, {_PROBE}"
    IRREGULAR_RHYTHM = (
        "cycle lengths vary by {evidence:.0%}, and from {limit:.0%} on the dynamics are not "
        f"learned. For Z, {_PROBE}"
    )
    AMBIGUOUS_STATES = (
        "{evidence:.0%} of the states lie nearest a quite different phase of the cycle, so one "
        f"sample does not tell the phase. Add channels, or {_PROBE}"
    )
    TOO_MANY_CHANNELS = (
        "it is noisy and fills {evidence:.0f} directions, and through noise the dynamics are "
        f"learned for at most {{limit:.0f}}. Keep only its leading modes, or {_PROBE}"
    )
    UNDISTURBED = (
        "its cycles repeat each other to within {limit:.2g} standard deviations, so it shows no "
        f"return from a push. Record trials that start off the cycle or are kicked, or {_PROBE}"
    )
    FEW_DISTURBANCES = (
        "it has too few disturbances, about {evidence:.0f}, to show a push in every direction all "
        f"round the cycle. Record more of them, {{limit:.0f}} at the least, or {_PROBE}"
    )
    ONE_SIDED_DISTURBANCES = (
        "its disturbances leave out some direction, or some phases: the weakest direction has "
        "{evidence:.0%} of the offsets needed. A channel is hardly moved, or returns within a "
        "sample. Record more disturbances, which move every channel at all phases, sample faster, "
        f"or {_PROBE}"
    )
    DISTURBED_BELOW_NOISE = (
        "too few of its offsets from the cycle stand out from the measurement noise, which is "
        "about {evidence:.1g} standard deviations. Record more disturbances or larger ones, or "
        f"{_PROBE}"
    )
    UNPREDICTABLE_STEPS = (
        "{evidence:.0%} of the step to the next sample does not follow from the state, where "
        "{limit:.0%} is allowed. A variable is missing, or a jump falls within one sample. Add "
        f"channels, sample faster, or {_PROBE}"
    )
    SEVERAL_RESETS = (
        "the state jumps within one sample {evidence:.1f} times a cycle, and only one such reset "
        f"a cycle is learned. If the jumps are continuous, sample faster. Otherwise, {_PROBE}"
    )
    HELD_AFTER_RESET = (
        "just after its reset the state does not move as it does at other times, by "
        "{evidence:.0%} of a step. It may be held for a refractory period, which no single sample "
        f"shows. For Z, {_PROBE}"
    )
    UNPREDICTABLE_RESETS = (
        "the state does not tell when it is reset, or to where: the phase slips by {evidence:.2g} "
        "rad there, and {limit:.2g} is allowed. A variable is missing, such as a threshold that "
        f"moves. Add channels, or {_PROBE}"
    )
    CORRELATED_ERRORS = (
        "the errors of prediction have an autocorrelation of {evidence:.2f}, where noise stays "
        f"under {{limit:.2f}}. A variable is missing, or the noise was filtered. Add channels, "
        f"or {_PROBE}"
    )
    NO_STABLE_CYCLE = (
        "the learned dynamics have no stable cycle at the rhythm's period of {evidence:.4g}. "
        "The true ones may change too sharply to learn, or a channel may have another rhythm. "
        f"Sample faster, leave out such channels, record more disturbances, or {_PROBE}"
    )
    FRAGILE_CYCLE = (
        "the slightest change of the learned dynamics loses their cycle of period {evidence:.4g}. "
        f"Record more disturbances, or {_PROBE}"
    )
    MISSED_SHIFTS = (
        "the learned dynamics miss the phase shifts of its own trials, so Z may be wrong by "
        "{evidence:.0%}, where {limit:.0%} is allowed. The true ones change too sharply to learn, "
        "a variable is missing, or the trials are too few. Sample faster, add channels, record "
        f"more disturbances, or {_PROBE}"
    )
    UNEVEN_PHASE = (
        "the phase of the learned dynamics strays by {evidence:.2g} rad along held-out trials, "
        "where {limit:.2g} is allowed. The true ones change too sharply to learn. Sample faster, "
        f"or {_PROBE}"
    )
    WIDE_BAND = (
        "dynamics that fit it equally well differ in Z by {evidence:.0%}, where {limit:.0%} is "
        f"allowed. Record more disturbances or larger ones, or with less noise, or {_PROBE}"
    )


@dataclass(eq=False)
class Obstacle(Exception):
    """Raised by a test of the data that fails. Training then goes on for the phase alone."""

    cause: Cause
    evidence: float
    limit: float | None = None

    @property
    def needs_window(self) -> bool:
        """Whether it shows that the present sample is not the whole state."""
        return self.cause in (
            Cause.ONE_CHANNEL,
            Cause.IRREGULAR_RHYTHM,
            Cause.AMBIGUOUS_STATES,
            Cause.UNPREDICTABLE_STEPS,
            Cause.SEVERAL_RESETS,
            Cause.HELD_AFTER_RESET,
            Cause.UNPREDICTABLE_RESETS,
            Cause.CORRELATED_ERRORS,
        )

    @property
    def of_the_fit(self) -> bool:
        """Whether the data passed as a whole, disturbed state, and only the learning failed."""
        return self.cause in (
            Cause.NO_STABLE_CYCLE,
            Cause.FRAGILE_CYCLE,
            Cause.MISSED_SHIFTS,
            Cause.UNEVEN_PHASE,
            Cause.WIDE_BAND,
        )

    def noted_in(self, manifest: Manifest) -> Manifest:
        why = self.cause.value.format(evidence=self.evidence, limit=self.limit)
        advice = f"The data does not give the sensitivity Z (the phase response curve): {why}"
        note = {"obstacle": self.cause.name.lower(), "evidence": self.evidence, "advice": advice}
        return replace(
            manifest, training=manifest.training | note, warnings=[*manifest.warnings, advice]
        )
