"""Pooling, selection and averaging, and bootstrap schemes."""
