"""Score a model against the equations that it never saw."""
