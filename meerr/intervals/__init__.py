"""Interval shapes and their calibration. Arrays only."""
