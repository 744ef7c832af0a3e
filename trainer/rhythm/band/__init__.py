"""Whether a band holds a rhythm, and its phase with hindsight."""
