"""netCDF-4 files, which are HDF5."""
