"""Models of an oscillator whose channels fix its state."""
