"""Least squares for rows that come in groups, with a design that may be noisy."""
