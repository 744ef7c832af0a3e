"""Run a model against live plants. Private: users import `phasesync`."""
