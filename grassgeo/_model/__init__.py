"""The fitted models, their arithmetic and their file. Nothing here runs a search."""
