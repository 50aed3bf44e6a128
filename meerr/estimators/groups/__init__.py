"""The corrected score and the naive fit, for a normal outcome in groups."""
