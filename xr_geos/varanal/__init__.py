"""ARM's 3-D constrained variational analysis (DOE/SC-ARM-TR-253), for any domain.

`build_background` puts a reanalysis on the analysis grid, and `grid_observations` puts stations and
finer grids there. `clear_sky_heating` runs RRTMG on the background, `analyze` closes its budgets,
and `single_column` makes forcing for a single-column model.
"""

from xr_geos.common import extras as _extras

_extras.require("scipy", extra="varanal", purpose="The variational analysis")

from xr_geos.varanal.background import build_background  # noqa: E402
from xr_geos.varanal.covariance import ErrorModel  # noqa: E402
from xr_geos.varanal.observations import grid_observations  # noqa: E402
from xr_geos.varanal.radiation import clear_sky_heating  # noqa: E402
from xr_geos.varanal.sample import sample_case  # noqa: E402
from xr_geos.varanal.scam import single_column  # noqa: E402
from xr_geos.varanal.variational import analyze  # noqa: E402

__all__ = [
    "ErrorModel",
    "analyze",
    "build_background",
    "clear_sky_heating",
    "grid_observations",
    "sample_case",
    "single_column",
]
