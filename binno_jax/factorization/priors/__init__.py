"""What is learnt about a factor's entries, and the update of one row under it."""
