"""Fits, rankings, searches, imputations and posteriors."""
