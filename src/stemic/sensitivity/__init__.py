"""Profiles, delta adjustment and tipping points."""
