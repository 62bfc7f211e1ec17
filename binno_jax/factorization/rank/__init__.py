"""Choosing the rank, on the host: the rule on what is not redundant, and held-out cells."""
