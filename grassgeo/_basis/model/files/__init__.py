"""The model file: the arrays of a basis, and reading the members of a file safely."""
