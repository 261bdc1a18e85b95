"""Fields and observations in netCDF."""
