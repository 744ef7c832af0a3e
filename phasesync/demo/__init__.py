"""The demonstrations, made of the same commands that a user would type."""
