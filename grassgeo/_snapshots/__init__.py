"""What the user gave: arrays, times and labels, checked and cut into tiles.

It may import `_host`.
"""
