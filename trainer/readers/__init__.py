"""Turn files and arrays into a `Recording`."""
