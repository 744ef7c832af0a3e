"""Stage 3: what each oscillator should do."""
