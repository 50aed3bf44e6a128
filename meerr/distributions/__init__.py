"""Outcome families, error distributions and the working density. Arrays only."""
