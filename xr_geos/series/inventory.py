"""The granules that a request needs: what `finding` hands to `timeline`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xr_geos.common.arrays import Times
from xr_geos.sources.locations import Location


@dataclass(frozen=True)
class Inventory:
    """The times and locations of granules, none of which has been opened yet."""

    #: The time in each one's name. Empty for a collection whose record is one file.
    starts: Times
    #: None for a granule that is known to be missing.
    locations: Sequence[Location | None]
    #: A granule outside the span. If those inside have few steps, it shows whether that is usual.
    neighbour: Location | None = None

    @classmethod
    def of_one_file(cls, location: Location) -> "Inventory":
        """Make the inventory of a collection whose record is one file."""
        return cls(np.empty(0, "M8[s]"), [location])

    @property
    def only_file(self) -> Location:
        (location,) = filter(None, self.locations)
        return location
