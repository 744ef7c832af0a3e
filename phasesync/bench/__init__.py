"""The benchmarks that `phasesync bench` runs."""
