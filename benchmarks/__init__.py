"""Measurements of speed and accuracy. Each module is one command."""
