"""The machine around the library: files, memory, devices and notices.

Of the other rooms it may import only `_linalg`.
"""
