"""The built-in analysis models, and selection among their terms."""
