"""Completed sets, predictions and residuals."""
