"""`DynamicBasis` and `Layer`, their arithmetic and their file. Nothing here runs a search."""
