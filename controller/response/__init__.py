"""Estimate the phase response to a stimulus from the times at which cycles begin."""
