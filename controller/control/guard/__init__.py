"""Stage 5: what may be given. It has the last word."""
