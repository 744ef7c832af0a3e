"""How both ends of the wire count time for the limits, so that they agree."""

VALID_STEPS = 3  # a command outlives two lost replies,
VALID_PERIODS = 0.1  # or this part of a period, over which its direction stays about right
STALL, LEAP = 0.25, 4.5  # a step of t outside these multiples of the expected is not believed
CHARGE_SLICES = 64  # the charge window is kept in slices, and the oldest counts in full


def usual_validity(interval: float, period: float) -> float:
    """For how long a held command may be applied, where states come at this interval."""
    return max(VALID_STEPS * interval, VALID_PERIODS * period)
