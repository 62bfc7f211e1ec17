"""Tables as people save them: a file becomes a grid of cells, and the grid a matrix."""
