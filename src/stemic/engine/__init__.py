"""Compiled kernels, and the plans and drivers around them. Arrays only: no pandas, no formulas."""
