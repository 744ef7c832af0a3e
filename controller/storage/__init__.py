"""Files that every package writes: atomically, as a dataset, or as CSV."""
