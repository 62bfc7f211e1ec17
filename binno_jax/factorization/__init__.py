"""Matrix factorization as a bi-level problem.

Inside this package x is Xᵀ, so that the components of both factors are rows.
"""
