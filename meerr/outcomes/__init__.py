"""A file for each kind of outcome."""
