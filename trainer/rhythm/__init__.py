"""Find the rhythm in a recording: its period, its cycles, and whether it can be trained on."""
