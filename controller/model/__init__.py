"""The model folder: its format, where it is found, and running its graphs."""
