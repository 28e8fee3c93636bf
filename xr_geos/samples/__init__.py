"""Synthetic granules in the layouts of the real products, for trying things out with no login.

The values are made up. Every file says so in its `synthetic` attribute.
"""

from xr_geos.samples.granules import write_archive, write_granule

__all__ = ["write_archive", "write_granule"]
