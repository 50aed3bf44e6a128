"""Outcome families, error laws and the working density. Arrays only."""
