"""The benchmarks that `phasesync bench` runs, one section a module."""
