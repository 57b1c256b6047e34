"""Read simulation output as `Snapshots`, and write fields for other programs.

`read.read` takes these steps:

1. `filenames` expands folders and patterns into a list of files.
2. `registry` finds the format of each file. Its reader, in `readers/` or `tables/`, describes the
   file as `contents.Contents`: named arrays, with whatever the file says about them.
3. `infer/` decides what the file leaves open: the variable, the time axis and the coordinates.
4. `series/` joins several files along time.

`decoding/` holds what several readers share, `numbering` reads the numbers in names, and `writers/`
holds the output formats. This package knows nothing of models.
"""
