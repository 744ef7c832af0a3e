"""Turn recordings into a model folder. Private: users import `phasesync`."""
