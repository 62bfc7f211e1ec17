"""Codes of new rows for a fixed Y."""
