"""The command line, on Typer (the `cli` extra). It may import every room; none imports it."""
