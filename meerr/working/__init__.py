"""The working density of a latent variable, and the likelihood that fits it."""
