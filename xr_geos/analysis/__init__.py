"""The `ds.geos` accessor."""
