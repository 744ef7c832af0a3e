"""Stage 4: the values that a plant can apply, for what the law wants."""
