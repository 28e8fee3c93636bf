"""What `xr-geos doctor` finds out: about this installation, and about the real archives."""
