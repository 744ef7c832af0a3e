"""`serve --learn`: the probe, the trainer and the controller, joined on one connection."""
