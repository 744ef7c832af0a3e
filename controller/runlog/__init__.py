"""The log of a run: write it while serving, read it, and recompute its commands."""
