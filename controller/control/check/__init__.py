"""Stage 2: whether what was read can be trusted, and if not, the name of the fault."""
