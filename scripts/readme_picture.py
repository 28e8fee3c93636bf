"""Draws docs/images/overview.png from MERRA-2's files of 2020-03-30.

Usage: python scripts/readme_picture.py FOLDER. The folder needs M2T1NXFLX and M2I1NXASM.
"""

import sys
from pathlib import Path

import xarray as xr
from matplotlib.figure import Figure

import xr_geos

DAY = {"start": "2020-03-30", "end": "2020-03-30", "bbox": (-100, 30, -70, 45)}
SITES = {"Iowa": (-94.5, 42.5), "Lake Erie": (-81.0, 42.2), "Nantucket": (-70.4, 41.0)}


def main(root):
    rain = xr_geos.open_variables("precipitation_corrected", root=root, **DAY)
    wind = xr_geos.open_variables("wind_speed_100m", root=root, **DAY)
    lon, lat = (
        xr.DataArray(list(d), {"site": list(SITES)}) for d in zip(*SITES.values(), strict=True)
    )

    figure = Figure(figsize=(13, 7.2), layout="constrained")
    axes = figure.subplot_mosaic([["rain", "wind"], ["sites", "sites"]], height_ratios=[1.7, 1])
    rain.geos.aggregate("1D").geos.plot(ax=axes["rain"])
    wind.geos.plot(time="2020-03-30T06", ax=axes["wind"])
    wind.geos.sample(lon=lon, lat=lat).geos.plot(ax=axes["sites"], linewidth=2)
    colours = [line.get_color() for line in axes["sites"].lines]
    axes["wind"].scatter(lon, lat, s=70, c=colours, edgecolors="white", zorder=3)
    output = Path(__file__).resolve().parents[1] / "docs/images/overview.png"
    figure.savefig(output, dpi=100)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main(sys.argv[1])
