"""HDF4 files, with or without HDF-EOS2."""
