"""The `xr-geos` command."""
