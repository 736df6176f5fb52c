"""Profiles, shifts and tipping points."""
