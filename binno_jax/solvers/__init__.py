"""One driver loop, and the methods it runs."""
