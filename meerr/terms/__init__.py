"""Columns and terms, as curves in the latent variables and loadings for each row."""
