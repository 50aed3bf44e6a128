"""A file or folder for each method of estimation."""
