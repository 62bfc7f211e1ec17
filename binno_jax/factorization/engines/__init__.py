"""The default fits: a start, a loop, and the coder that they leave."""
