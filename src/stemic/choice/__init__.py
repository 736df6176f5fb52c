"""Comparability, ranking, suggestion and search."""
