"""Intervals for an analysis of incomplete data, by pooling and by resampling."""
