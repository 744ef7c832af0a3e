"""Oscillators from equations. Private: users import `phasesync`."""
