"""Drive plants with a small random stimulus, and record what they do. It needs no model."""
