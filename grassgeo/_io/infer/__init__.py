"""Decide which variable of a file is the field, which axis is time, and where its cells lie."""
