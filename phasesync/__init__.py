"""Learn an oscillator's phase from recordings, and synchronize oscillators in real time."""
