"""The command line, on Typer (the `cli` extra). Not a Python interface."""
