"""One module for each file format. Each describes a file as `Contents`."""
