"""Writing a file again with its missing cells filled, and nothing else changed."""
