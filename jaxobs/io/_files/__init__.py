"""Files as bytes and as netCDF variables, and files that are written whole."""
