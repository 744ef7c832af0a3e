"""Models of a partly observed oscillator, whose state is a window of past samples."""
