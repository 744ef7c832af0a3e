"""Outputs: what becomes of one that exists, and writing atomically, as a dataset or as CSV."""
