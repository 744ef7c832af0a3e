"""Figures, one module a family. Importing any of them needs matplotlib."""
