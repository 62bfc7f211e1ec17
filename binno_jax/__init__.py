"""Bi-level nonconvex nonsmooth optimisation in JAX."""
