"""The `phasesync` program, and the options and output that its commands share."""
