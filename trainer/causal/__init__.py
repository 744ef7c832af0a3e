"""Models that read a phase from a window of past samples: of a waveform, or of a band."""
