"""Levels: their pressure, interpolation between them, and integrals over them."""
