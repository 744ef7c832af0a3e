"""The control step: states in, commands out, with no socket and no clock of its own."""
