"""Missing values: fill them for a fit, and find coordinates from the values that were measured.

A gap is a NaN in a cell that has a value at some other time. A cell that never has one is masked.
"""
