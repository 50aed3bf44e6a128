"""Saved results: a versioned file of plain data."""
