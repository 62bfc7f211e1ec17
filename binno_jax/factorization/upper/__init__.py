"""Choosing among equally good fits."""
