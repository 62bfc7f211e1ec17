"""The alternating updates of X and Y."""
