"""Services of the host machine: files, memory, devices and warnings."""
