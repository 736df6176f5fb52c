"""Rows that share cells: an outer integral over each cluster's, around the row integrator."""
