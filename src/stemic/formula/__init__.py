"""Formulas: their parsing, their terms, and the arithmetic that they describe."""
