"""Formulas, nodes, the joint model, and binding a model to data."""
