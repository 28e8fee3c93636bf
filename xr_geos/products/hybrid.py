"""The 72-layer hybrid sigma-pressure grid of GEOS-5."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from xr_geos.products.constants import REFERENCE_PRESSURE
from xr_geos.products.tsv import read_table

LAYER_COUNT = 72


@cache
def hybrid_coefficients() -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """`ak` (Pa) and `bk` of the 73 edges, top first: edge pressure is ``ak + bk * PS``."""
    table = np.array([(float(row["ak"]), float(row["bk"])) for row in read_table("hybrid72")])
    table.flags.writeable = False
    return table[:, 0], table[:, 1]


def nominal_edge_pressure() -> NDArray[np.float64]:
    """Pressure of each edge in hPa, top first, over a surface at 1000 hPa."""
    ak, bk = hybrid_coefficients()
    return (ak + bk * REFERENCE_PRESSURE) / 100


def nominal_layer_pressure() -> NDArray[np.float64]:
    """Mid-layer pressure in hPa, top first, over a surface at 1000 hPa."""
    edges = nominal_edge_pressure()
    return (edges[:-1] + edges[1:]) / 2
