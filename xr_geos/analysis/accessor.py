"""The `ds.geos` accessor.

xarray imports this module whenever it lists its engines, so each method imports its
implementation when it is called.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence
    from datetime import tzinfo

    import pandas as pd
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from xr_geos.analysis.outputs import Hows
    from xr_geos.products.model import Collection


@xr.register_dataset_accessor("geos")  # type: ignore[no-untyped-call]
class GeosAccessor:
    """Calculations on a GEOS dataset, reached as ``ds.geos``.

    Each method finds the fields that it needs in any letter case, uses them in their stated units,
    and accepts levels in either order. If a field is absent, `UnknownNameError` names the
    collections that have it. The result is lazy if the data are dask arrays; otherwise it is
    computed at once. Where a method takes `variables`, the default is every numeric variable.

    Examples
    --------
    The examples of the methods use these two synthetic datasets:

    >>> path = xr_geos.samples.write_granule("M2T1NXSLV", "2020-01-01", "data")
    >>> ds = xr.open_dataset(path, engine="geos")
    >>> path = xr_geos.samples.write_granule("M2I3NVASM", "2020-01-01", "data")
    >>> layers = xr.open_dataset(path, engine="geos")
    """

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def __repr__(self) -> str:
        from xr_geos.analysis.overview import as_text

        return as_text(self._dataset, type(self))

    def _repr_html_(self) -> str:
        from xr_geos.analysis.overview import as_html

        return as_html(self._dataset, type(self))

    @property
    def collection(self) -> Collection | None:
        """The collection that the data belong to. None for several, or one outside the tables.

        Examples
        --------
        >>> ds.geos.collection.title
        'Single-Level Diagnostics'
        """
        from xr_geos.analysis.origins import collection_of

        return collection_of(self._dataset)

    def pressure(self, *, hybrid: bool = False) -> xr.DataArray:
        """Pressure on ``lev``, in Pa and double precision.

        On model layers this is PL if the dataset has it, and otherwise the mean of each layer's
        edges: see `edge_pressure`. On pressure levels it is the levels themselves.

        Parameters
        ----------
        hybrid
            Use PS and the coefficients of the 72-layer grid, even if PL or DELP is there. This
            works for any choice of layers, but GMAO advises against it.

        Returns
        -------
        xarray.DataArray
            The pressure of each level at each place and time.

        Examples
        --------
        >>> layers.geos.pressure().dims
        ('time', 'lev', 'lat', 'lon')
        """
        from xr_geos.analysis.vertical.levels import layer_pressure

        return layer_pressure(self._dataset, hybrid=hybrid)

    def edge_pressure(self, *, hybrid: bool = False) -> xr.DataArray:
        """Pressure on ``lev_edge``, in Pa and double precision. Edge k is the top of layer k.

        This is PLE if the dataset has it. Otherwise DELP is summed down from the 1 Pa model top,
        or up from PS for layers that reach only the ground. Layers that reach neither, or have
        holes, need PL as well as DELP.

        Parameters
        ----------
        hybrid
            As in `pressure`.

        Returns
        -------
        xarray.DataArray
            The pressure of each edge. There is one more edge than there are layers.

        Examples
        --------
        >>> float(layers.geos.edge_pressure().sel(lev_edge=1).mean())
        1.0
        """
        from xr_geos.analysis.vertical.levels import edge_pressure

        return edge_pressure(self._dataset, hybrid=hybrid)

    def orient(self, order: Literal["top_down", "bottom_up", "native"]) -> xr.Dataset:
        """Put the levels in order. Nothing is read.

        Parameters
        ----------
        order
            "top_down" or "bottom_up". "native" leaves the levels as they are.

        Returns
        -------
        xarray.Dataset
            The same data. Layer and edge numbers move with their values, so layer 72 stays the
            lowest.

        Examples
        --------
        >>> layers.geos.orient("bottom_up").lev.values[:3].tolist()
        [72, 71, 70]
        """
        from xr_geos.common.selection import orient

        return orient(self._dataset, order)

    def to_pressure_levels(
        self,
        levels: ArrayLike,
        *,
        variables: str | Iterable[str] | None = None,
        hybrid: bool = False,
    ) -> xr.Dataset:
        """Interpolate to pressure levels, linearly in ln p.

        Nothing is extrapolated: a pressure above the highest level, below the lowest or below
        the ground gives NaN. Variables without levels are kept; DELP, PL and PLE are not.

        Parameters
        ----------
        levels
            Pressures in hPa. They become ``lev``, in the order given.
        variables
            The variables to return. Those that give the pressure need not be named.
        hybrid
            As in `pressure`.

        Returns
        -------
        xarray.Dataset
            The variables on the new levels.

        Examples
        --------
        >>> layers.geos.to_pressure_levels([850, 500], variables="T").lev.values.tolist()
        [850.0, 500.0]
        """
        from xr_geos.analysis.vertical.interpolation import to_pressure_levels

        return to_pressure_levels(self._dataset, levels, variables, hybrid)

    def to_heights(
        self, heights: ArrayLike, *, variables: str | Iterable[str] | None = None
    ) -> xr.Dataset:
        """Interpolate to heights above the ground, linearly in geopotential height.

        Needs H (ZLE for edges) and PHIS. Nothing is extrapolated: a height under the middle of
        the lowest layer, about 60 m, gives NaN. Variables without levels are kept; DELP is not.

        Parameters
        ----------
        heights
            Metres above the ground. They become the dimension ``height``, in the order given.
        variables
            The variables to return. H and PHIS need not be named.

        Returns
        -------
        xarray.Dataset
            The variables at the new heights.

        Examples
        --------
        >>> layers.geos.to_heights([100, 500], variables=["U", "V"]).U.dims
        ('time', 'height', 'lat', 'lon')
        """
        from xr_geos.analysis.vertical.interpolation import to_heights

        return to_heights(self._dataset, heights, variables)

    def column_integral(
        self, variable: str, *, partial: bool = False, hybrid: bool = False
    ) -> xr.DataArray:
        """The mass-weighted integral of a variable over the column: the sum of X dp / g.

        The result has the variable's units times kg m-2, so humidity gives kg m-2. Layers need
        DELP. Pressure levels need PS, and the lowest value above the ground stands for the air
        beneath it. A column that has a hole, or nothing in it, gives NaN.

        Parameters
        ----------
        variable
            The name of a variable along ``lev``.
        partial
            Integrate over the levels and values that are there. Without it, a dataset that holds
            only part of the column is refused.
        hybrid
            As in `pressure`.

        Returns
        -------
        xarray.DataArray
            The integral, without ``lev``.

        Examples
        --------
        >>> layers.geos.column_integral("QV").units
        'kg m-2'
        """
        from xr_geos.analysis.vertical.integral import column_integral

        return column_integral(self._dataset, variable, partial=partial, hybrid=hybrid)

    def cell_area(self) -> xr.DataArray:
        """The area of each cell in m2, on a sphere of 6371 km. The poles have half cells.

        Returns
        -------
        xarray.DataArray
            The areas, on the horizontal dimensions.

        Examples
        --------
        >>> f"{float(ds.geos.cell_area().sum()):.3g} m2"
        '5.1e+14 m2'
        """
        from xr_geos.analysis.horizontal.cells import cell_area

        return cell_area(self._dataset)

    def add_cell_bounds(self) -> xr.Dataset:
        """Add the edges of the grid cells, which conservative regridding needs.

        Returns
        -------
        xarray.Dataset
            The dataset with the coordinates ``lat_bnds`` and ``lon_bnds``, which stop at the poles.

        Examples
        --------
        >>> ds.geos.add_cell_bounds().lat_bnds.sel(lat=90).values.tolist()
        [82.5, 90.0]
        """
        from xr_geos.analysis.horizontal.cells import add_cell_bounds

        return add_cell_bounds(self._dataset)

    def add_time_bounds(self) -> xr.Dataset:
        """Add the start and end of each average. This undoes ``time_bounds=False``.

        Returns
        -------
        xarray.Dataset
            The dataset with the coordinate ``time_bnds``. Instants have no bounds, and are returned
            as they are.

        Examples
        --------
        >>> plain = xr.open_dataset(ds.encoding["source"], engine="geos", time_bounds=False)
        >>> plain.geos.add_time_bounds().time_bnds[0].dt.hour.values.tolist()
        [0, 1]
        """
        from xr_geos.analysis.times import add_time_bounds

        return add_time_bounds(self._dataset)

    def to_dataframe(self, tz: str | tzinfo | None = None) -> pd.DataFrame:
        """A table with one row for each point and time, whether or not the dataset has bounds.

        Parameters
        ----------
        tz
            Give the times in this zone, such as "Europe/Madrid". By default they are UTC.

        Returns
        -------
        pandas.DataFrame
            A column for each variable, indexed by the dimensions.

        Examples
        --------
        >>> table = ds.sel(lat=45, lon=0).geos.to_dataframe(tz="Europe/Madrid")
        >>> len(table), str(table.index[0])
        (24, '2020-01-01 01:30:00+01:00')
        """
        from xr_geos.analysis.dataframes import to_dataframe

        return to_dataframe(self._dataset, tz)

    def derive(self, names: str | Iterable[str]) -> xr.Dataset:
        """Add derived variables, such as wind speed. Nothing is read until they are used.

        Derive first, and sample or aggregate afterwards: the speed of a mean wind is less than
        the mean speed. Each variable's attributes give its formula and the source of that.

        Parameters
        ----------
        names
            Such as "wind_speed_100m", "temperature_2m", "precipitation", "dni", "pm25" or "o3_ppb".
            The manual's page "Derived variables" has them all, and `xr_geos.search` finds them.

        Returns
        -------
        xarray.Dataset
            The dataset with those variables added.

        Examples
        --------
        >>> ds.geos.derive(["wind_speed_100m", "temperature_2m"]).temperature_2m.units
        'degC'
        """
        from xr_geos.analysis.derived import derive

        return derive(self._dataset, names)

    def aggregate(
        self,
        every: str,
        how: Hows | None = None,
        tz: str | tzinfo | None = None,
        *,
        min_coverage: float = 1.0,
    ) -> xr.Dataset:
        """Values for hours, days, weeks, months, seasons or years, in UTC or on a zone's clocks.

        A step that straddles two periods counts in each for the time that it overlaps, and is
        refused if it is longer than a quarter of one. The new ``time`` is the start of each period,
        in UTC; `to_dataframe` can show it in the zone.

        Parameters
        ----------
        every
            "1h", "1D", "1W", "1M" or "1Y", or a multiple such as "6h". Weeks begin on Monday.
            Quarters and years can begin in any month, as in "QS-DEC" and "YS-OCT".
        how
            "mean", "sum", "min", "max" or "mda8", a list of those, or a mapping from variables to
            either. A list gives variables such as ``T2M_min`` and ``T2M_max``. By default, amounts
            such as precipitation are summed, and everything else is averaged. "mda8" is the day's
            highest 8-hour mean, by the US rule and in the zone's standard time.
        tz
            The zone whose days are meant, such as "America/Denver" or "+05:30". Default: UTC.
        min_coverage
            The share of a period that must have values. A period with less is NaN. A sum over
            part of a period is not scaled up. "mda8" follows its own rule instead.

        Returns
        -------
        xarray.Dataset
            One time step for each period.

        Examples
        --------
        >>> ds[["T2M"]].geos.aggregate("1D", how="max").T2M.cell_methods
        'time: mean time: maximum'
        >>> list(ds[["T2M"]].geos.aggregate("6h", how=["min", "max"]))
        ['T2M_min', 'T2M_max']
        """
        from xr_geos.analysis.aggregate import aggregate

        return aggregate(self._dataset, every, how, tz, min_coverage)

    def area_mean(
        self,
        *,
        variables: str | Iterable[str] | None = None,
        weights: xr.DataArray | None = None,
        regions: Any = None,
        allow_partial: bool = False,
    ) -> xr.Dataset:
        """The mean over the grid or over regions, weighted by area, in double precision.

        Missing points and their area are left out; if all are missing, the mean is NaN.

        Parameters
        ----------
        variables
            The variables to return.
        weights
            A further weight for each cell, such as FRLAND for a field that is per unit of land
            area. It must cover the dataset's grid. NaN counts as zero.
        regions
            A shapely polygon, a list or mapping of them, a GeoDataFrame, or a file: GeoJSON, a
            shapefile, a GeoPackage or KML. Each cell counts for the part of it that a region
            covers. The result gains the dimension ``region``. Needs the extra ``regions``.
        allow_partial
            Accept a region that lies partly outside the data, and average the part inside.

        Returns
        -------
        xarray.Dataset
            The means, without the horizontal dimensions.

        Examples
        --------
        >>> import shapely
        >>> tropics = {"tropics": shapely.box(-180, -23.4, 180, 23.4)}
        >>> ds.geos.area_mean(variables="T2M", regions=tropics).T2M.dims
        ('time', 'region')
        """
        from xr_geos.analysis.horizontal.area_means import RegionMeans, area_mean

        if regions is None:
            return area_mean(self._dataset, variables, weights)
        means = RegionMeans(self._dataset, regions, allow_partial)
        return means.of(self._dataset, variables, weights)

    def subset(self, bbox: Sequence[float]) -> xr.Dataset:
        """The grid points inside a box, edges included. Nothing is read.

        Parameters
        ----------
        bbox
            ``(west, south, east, north)`` in degrees, in either convention of longitude. A west
            that exceeds the east crosses the dateline. Longitudes come back increasing from west.

        Returns
        -------
        xarray.Dataset
            The part of the dataset in the box.

        Examples
        --------
        >>> ds.geos.subset((150, -30, -150, 30)).lon.values.tolist()
        [150.0, 165.0, 180.0, 195.0, 210.0]
        """
        from xr_geos.common.selection import subset

        return subset(self._dataset, bbox)

    def sample(
        self,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
        points: Any = None,
        time: Any = None,
        pressure: ArrayLike | None = None,
        method: Literal["linear", "nearest"] = "linear",
        variables: str | Iterable[str] | None = None,
        hybrid: bool = False,
    ) -> xr.Dataset:
        """Values at stations or along a track, reading only the chunks around them.

        Each position is one value, or one for every point. Lists give the dimension ``point``;
        DataArrays keep their own dimensions and labels. A point outside the data, in a gap in
        them or below the ground gives NaN.

        Parameters
        ----------
        lon, lat
            Degrees. Longitudes may follow either convention, and wrap around a global grid.
            The names in the index of pandas columns are kept, as the coordinate ``station``.
        points
            In place of `lon` and `lat`: a DataFrame, a GeoDataFrame, or any file of stations that
            `xr_geos.extract` reads. It gives the dimension ``station``, with their names.
        time
            Dates or ISO 8601 text, in UTC unless they have a time zone. An average stands at the
            middle of its interval. None keeps every time step.
        pressure
            hPa, interpolated in ln p. None keeps every level.
        method
            "linear" blends the surrounding points, and gives NaN if one of them is missing.
            "nearest" takes the cell, and the averaging interval, that holds the point.
        variables
            The variables to return.
        hybrid
            As in `pressure`.

        Returns
        -------
        xarray.Dataset
            The values at the points, with ``lat`` and ``lon`` as their coordinates.

        Examples
        --------
        >>> dict(ds.geos.sample(lon=[8.55, -97.49], lat=[47.37, 36.61]).T2M.sizes)
        {'time': 24, 'point': 2}
        """
        from xr_geos.analysis.horizontal.sampling import sample

        where = {"lon": lon, "lat": lat, "time": time, "pressure": pressure}
        return sample(self._dataset, where, method, variables, hybrid, points)

    def budget(self, name: str, *, state: xr.Dataset | None = None) -> xr.Dataset:
        """A budget from the appendix of the MERRA-2 specification.

        Parameters
        ----------
        name
            With `state`: "mass", "water_vapor", "liquid", "ice", "total_water", "kinetic_energy",
            "enthalpy", "total_energy", "potential_temperature" or "ozone". Without it:
            "precipitation", "land_water", "land_energy", or one that divides a term, such as
            "enthalpy_physics".
        state
            The stores (M2I1NXINT) at the start and end of each of this dataset's averages. The
            total is their rate of change; it is NaN, with a warning, where an instant is absent.

        Returns
        -------
        xarray.Dataset
            ``total``, each term with its sign, and ``residual``, so that the terms and the residual
            add up to the total. Each variable's ``formula`` attribute defines it.

        Examples
        --------
        >>> path = xr_geos.samples.write_granule("M2T1NXFLX", "2020-01-01", "data")
        >>> list(xr.open_dataset(path, engine="geos").geos.budget("precipitation"))
        ['total', 'generation', 'evaporation', 'residual']
        """
        from xr_geos.analysis.budgets.terms import budget

        return budget(self._dataset, name, state)

    def plot(
        self,
        variable: str | None = None,
        *,
        time: Any = None,
        level: float | None = None,
        lat: float | None = None,
        lon: float | None = None,
        ax: Axes | None = None,
        log: bool | None = None,
        title: str | None = None,
        figsize: Sequence[float] | None = None,
        levels: int | Sequence[float] | None = None,
        robust: bool = False,
        **style: Any,
    ) -> Axes:
        """Draw a map, a section, a profile or a series, as the variable's shape suggests.

        While more than two dimensions remain, the first time is taken, and then the lowest
        level that has values; the title says which. Needs the extra ``plot``.

        Parameters
        ----------
        variable
            A stored or derived variable. It can be left out if the dataset has only one.
        time, lat, lon
            Draw only the time step, row or column nearest to this.
        level
            Draw only this level: hPa, a layer number or a height, as the dataset has them.
        ax
            Where to draw. The default is a new pyplot figure.
        log
            Whether the scale is logarithmic. By default it is for maps of skewed fields, such as
            rain and trace gases.
        title
            The default says what is shown, where and when.
        figsize
            The width and height of the new figure, in inches.
        levels
            Colour in steps: between these values, or between about this many round ones.
        robust
            End the scale at the 2nd and 98th percentiles, unless `vmin` or `vmax` is given.
        **style
            Passed to matplotlib's ``pcolormesh`` or ``plot``: `cmap`, `vmin`, `color` and so on.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> ax = ds.geos.plot("T2M", time="2020-01-01T12:30")
        >>> ax.figure.savefig("map.png")
        """
        from xr_geos.plotting.plots import Look, plot

        chosen = {"time": time, "level": level, "lat": lat, "lon": lon}
        look = Look(
            title=title, figsize=figsize, log=log, levels=levels, robust=robust, style=style
        )
        return plot(self._dataset, variable, chosen, ax, look)
