"""Stage 1: which tick a state belongs to, and where each oscillator is."""
