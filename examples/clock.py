"""The circadian clock of the fungus Neurospora, in hours and nM, with light as an input.

The protein FRQ enters the nucleus and shuts off its own gene. Light speeds the gene's
transcription, so it adds to the rate vs. docs/clock.md shifts this clock.

The model is that of Leloup, Gonze and Goldbeter, J. Biol. Rhythms 14, 433 (1999), equations 4a-4c,
with the values of BioModels entry 299.
"""

channels = ["mRNA", "cytosol", "nucleus"]  # the last two are FRQ
start = [2.0, 1.0, 1.0]
bounds = dict.fromkeys(channels, (0, float("inf")))


def field(
    state, light=0.0, vs=1.6, KI=1.0, vm=0.505, Km=0.5, ks=0.5, vd=1.4, Kd=0.13, k1=0.5, k2=0.6
):
    mRNA, cytosol, nucleus = state
    transcription = (vs + light) / (1 + (nucleus / KI) ** 4)
    entry = k1 * cytosol - k2 * nucleus
    return (
        transcription - vm * mRNA / (Km + mRNA),
        ks * mRNA - vd * cytosol / (Kd + cytosol) - entry,
        entry,
    )
