"""What `inspect`, `train` and `phase` report, for the command line and the Python API alike."""
