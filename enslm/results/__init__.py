"""What a run returns, and the netCDF formats that store it."""
