"""The `ds.T2M.geos` accessor: the methods of `ds.geos` that need only one variable.

Like `accessor`, it is imported whenever xarray lists its engines, and so imports little.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

from xr_geos.analysis.accessor import GeosAccessor
from xr_geos.errors import warn

if TYPE_CHECKING:
    from collections.abc import Sequence
    from datetime import tzinfo

    import pandas as pd
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

    from xr_geos.analysis.outputs import How
    from xr_geos.products.model import Collection

_UNNAMED = "value"


@xr.register_dataarray_accessor("geos")  # type: ignore[no-untyped-call]
class GeosVariableAccessor:
    """Calculations on one variable, reached as ``ds.T2M.geos``.

    Each method takes the arguments of its namesake in ``ds.geos``, except the variable's name.
    xarray gives a single variable no bounds, so its intervals come from the attributes of ``time``
    and its cells from the spacing of ``lat`` and ``lon``.

    Examples
    --------
    The examples of the methods use these two synthetic datasets:

    >>> path = xr_geos.samples.write_granule("M2T1NXSLV", "2020-01-01", "data")
    >>> ds = xr.open_dataset(path, engine="geos")
    >>> path = xr_geos.samples.write_granule("M2I3NPASM", "2020-01-01", "data")
    >>> levels = xr.open_dataset(path, engine="geos")
    """

    def __init__(self, variable: xr.DataArray) -> None:
        self._variable = variable

    def __repr__(self) -> str:
        from xr_geos.analysis.overview import as_text

        return as_text(self._as_dataset(), type(self))

    def _repr_html_(self) -> str:
        from xr_geos.analysis.overview import as_html

        return as_html(self._as_dataset(), type(self))

    def __getattr__(self, name: str) -> Any:
        """Refuse an unknown name, and point to ``ds.geos`` if that has it."""
        message = f"The accessor of one variable has no {name!r}."
        if not name.startswith("_") and hasattr(GeosAccessor, name):
            message += f" That needs a whole dataset: call ds.geos.{name}."
        raise AttributeError(message)

    @property
    def collection(self) -> Collection | None:
        """The collection that it came from. None once a calculation has dropped that record.

        Examples
        --------
        >>> ds.T2M.geos.collection.esdt
        'M2T1NXSLV'
        """
        return self._geos().collection

    def aggregate(
        self,
        every: str,
        how: How | Sequence[How] | None = None,
        tz: str | tzinfo | None = None,
        *,
        min_coverage: float = 1.0,
    ) -> xr.DataArray | xr.Dataset:
        """Values for hours, days, weeks, months, seasons or years, in UTC or on a zone's clocks.

        Parameters
        ----------
        every, how, tz, min_coverage
            As in ``ds.geos.aggregate``.

        Returns
        -------
        xarray.DataArray or xarray.Dataset
            One time step for each period. A list of statistics gives a dataset of them.

        Examples
        --------
        >>> ds.T2M.geos.aggregate("1D", "max").sizes["time"]
        1
        """
        periods = self._geos().aggregate(every, how, tz, min_coverage=min_coverage)
        if self._name not in periods:
            return periods
        return self._taken_from(periods)

    def area_mean(
        self,
        *,
        weights: xr.DataArray | None = None,
        regions: Any = None,
        allow_partial: bool = False,
    ) -> xr.DataArray:
        """The mean over the grid or over regions, weighted by area.

        Parameters
        ----------
        weights, regions, allow_partial
            As in ``ds.geos.area_mean``.

        Returns
        -------
        xarray.DataArray
            The mean, without the horizontal dimensions.

        Examples
        --------
        >>> ds.T2M.geos.area_mean().dims
        ('time',)
        """
        means = self._geos().area_mean(
            variables=self._name, weights=weights, regions=regions, allow_partial=allow_partial
        )
        return self._taken_from(means)

    def cell_area(self) -> xr.DataArray:
        """The area of each cell in m2.

        Returns
        -------
        xarray.DataArray
            The areas, on the horizontal dimensions.

        Examples
        --------
        >>> ds.T2M.geos.cell_area().dims
        ('lat', 'lon')
        """
        coords = self._variable.coords
        if any("bounds" in coords[dim].attrs for dim in ("lat", "lon") if dim in coords):
            warn(
                "One variable cannot carry its dataset's cell bounds, so these areas come from "
                "the spacing of its points.",
                advice=["ds.geos.cell_area() uses the bounds."],
            )
        return self._geos().cell_area()

    def orient(self, order: Literal["top_down", "bottom_up", "native"]) -> xr.DataArray:
        """Put the levels in order. Nothing is read.

        Parameters
        ----------
        order
            As in ``ds.geos.orient``.

        Returns
        -------
        xarray.DataArray
            The same values, in that order.

        Examples
        --------
        >>> levels.U.geos.orient("top_down").lev.values[:2].tolist()
        [0.1, 0.3]
        """
        return self._taken_from(self._geos().orient(order))

    def plot(
        self,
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

        Parameters
        ----------
        time, level, lat, lon, ax, log, title, figsize, levels, robust, **style
            As in ``ds.geos.plot``.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> ax = levels.U.geos.plot(level=250)
        """
        where = {"time": time, "level": level, "lat": lat, "lon": lon}
        return self._geos().plot(
            self._name,
            ax=ax,
            log=log,
            title=title,
            figsize=figsize,
            levels=levels,
            robust=robust,
            **where,
            **style,
        )

    def sample(
        self,
        *,
        lon: ArrayLike | None = None,
        lat: ArrayLike | None = None,
        points: Any = None,
        time: Any = None,
        pressure: ArrayLike | None = None,
        method: Literal["linear", "nearest"] = "linear",
    ) -> xr.DataArray:
        """Values at stations or along a track, reading only the chunks around them.

        Parameters
        ----------
        lon, lat, points, time, pressure, method
            As in ``ds.geos.sample``. `pressure` needs a variable on pressure levels.

        Returns
        -------
        xarray.DataArray
            The values at the points.

        Examples
        --------
        >>> ds.T2M.geos.sample(lon=[8.55, -97.49], lat=[47.37, 36.61]).dims
        ('time', 'point')
        """
        sampled = self._geos().sample(
            lon=lon,
            lat=lat,
            points=points,
            time=time,
            pressure=pressure,
            method=method,
            variables=self._name,
        )
        return self._taken_from(sampled)

    def subset(self, bbox: Sequence[float]) -> xr.DataArray:
        """The grid points inside a box, edges included. Nothing is read.

        Parameters
        ----------
        bbox
            ``(west, south, east, north)``, as in ``ds.geos.subset``.

        Returns
        -------
        xarray.DataArray
            The part in the box.

        Examples
        --------
        >>> ds.T2M.geos.subset((-15, 30, 45, 60)).lat.values.tolist()
        [30.0, 45.0, 60.0]
        """
        return self._taken_from(self._geos().subset(bbox))

    def to_dataframe(self, tz: str | tzinfo | None = None) -> pd.DataFrame:
        """A table with one row for each point and time.

        Parameters
        ----------
        tz
            As in ``ds.geos.to_dataframe``.

        Returns
        -------
        pandas.DataFrame
            The variable as a column, indexed by its dimensions.

        Examples
        --------
        >>> len(ds.T2M.sel(lat=45, lon=0).geos.to_dataframe())
        24
        """
        return self._geos().to_dataframe(tz)

    def to_pressure_levels(self, levels: ArrayLike) -> xr.DataArray:
        """Interpolate from pressure levels to others, linearly in ln p.

        Parameters
        ----------
        levels
            Pressures in hPa. Model layers need the dataset's DELP: use ``ds.geos`` for those.

        Returns
        -------
        xarray.DataArray
            The variable on the new levels.

        Examples
        --------
        >>> levels.U.geos.to_pressure_levels([512]).lev.values.tolist()
        [512.0]
        """
        return self._taken_from(self._geos().to_pressure_levels(levels, variables=self._name))

    @property
    def _name(self) -> str:
        """The variable's name in `_as_dataset`, where it cannot share one with a coordinate."""
        name = self._variable.name
        if name is None or name in self._variable.coords:
            return _UNNAMED
        return str(name)

    def _geos(self) -> GeosAccessor:
        return GeosAccessor(self._as_dataset())

    def _as_dataset(self) -> xr.Dataset:
        """Wrap the variable in a dataset, which names its collection if that can be told."""
        from xr_geos.analysis.origins import origin_of
        from xr_geos.analysis.times import after_losing_bounds

        dataset = self._variable.to_dataset(name=self._name)
        collection = origin_of(self._variable)
        if collection is not None:
            dataset.attrs["geos_collection"] = collection.esdt
        return after_losing_bounds(dataset)

    def _taken_from(self, result: xr.Dataset) -> xr.DataArray:
        """Take the variable back out of the result of a method of ``ds.geos``."""
        variable = result[self._name].copy(deep=False)
        variable.name = self._variable.name
        # The source is all that tells the next method of a chain which collection this is.
        source = self._variable.encoding.get("source")
        if source:
            variable.encoding = {"source": source, **variable.encoding}
        return variable
