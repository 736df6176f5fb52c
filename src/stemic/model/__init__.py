"""Nodes, the joint model and its parameters, and binding a model to data."""
