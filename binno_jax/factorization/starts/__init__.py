"""Where the loops begin."""
