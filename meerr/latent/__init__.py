"""A file for each kind of latent variable."""
