"""Errors, notes, seeds, workers, compilation and text tables."""
