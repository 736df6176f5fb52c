"""The plain forms in which records are pickled. `core.stored` is the mechanism."""
