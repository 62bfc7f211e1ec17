"""Fits within sets that the user gives, and the range of those that are as good."""
