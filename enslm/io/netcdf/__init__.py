"""Backgrounds and observations in netCDF."""
