"""Fitting models with latent columns: starts, labels, and scales that collapse."""
