"""The user's input: arrays, times and labels, checked and made readable in tiles.

A field is one snapshot's array, and a cell is one position in it.
"""
