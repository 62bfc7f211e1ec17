"""`"auto"` for penalties with no prox of their own: sums, and penalties of Ax − b."""
