"""The recipe for a rhythm that is whatever lies in a band, and may wax, wane and stop."""
