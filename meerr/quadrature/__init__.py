"""Integrals over the latent variable: nodes, posterior and prediction."""
