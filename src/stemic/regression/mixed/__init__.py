"""Regressions with random effects for one grouping, on complete data."""
