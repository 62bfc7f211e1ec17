"""Smooth terms H(x, y), and the structure that makes solvers fast on them."""
