"""Read NASA GMAO GEOS data with xarray."""
