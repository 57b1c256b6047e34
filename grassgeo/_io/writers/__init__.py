"""Write fields as XDMF, PVD or NetCDF."""
