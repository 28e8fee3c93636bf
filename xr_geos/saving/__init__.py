"""Saving data: downloads, exports and virtual references."""
