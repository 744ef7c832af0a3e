"""Closed-loop runs over a grid of conditions."""
