"""`fill`: a table's missing cells, from its other cells."""
