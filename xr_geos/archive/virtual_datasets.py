"""Datasets of references: one granule for VirtualiZarr's own opener, or a whole span."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from virtualizarr.manifests import ManifestArray, ManifestGroup, ManifestStore

from xr_geos.archive.collection import open_collection
from xr_geos.archive.locations import Root, open_location
from xr_geos.archive.references import References
from xr_geos.archive.series import Part, SeriesField, series_field_of
from xr_geos.conventions.dataset import build_dataset
from xr_geos.conventions.granule import Granule
from xr_geos.errors import BadRequestError, GranuleMismatchError
from xr_geos.formats.threads import run_each
from xr_geos.products.dates import DateLike
from xr_geos.products.model import Collection


class _GranuleStore(ManifestStore):
    """Holds the fields, and adds the coordinates, which have no bytes to refer to."""

    def __init__(
        self, dataset: xr.Dataset, arrays: dict[str, ManifestArray], registry: Any
    ) -> None:
        super().__init__(ManifestGroup(arrays, attributes=_json_attrs(dataset)), registry=registry)
        self._dataset, self._arrays = dataset, arrays

    def to_virtual_dataset(
        self,
        group: str = "",
        loadable_variables: Iterable[str] | None = None,
        decode_times: bool | None = None,
    ) -> xr.Dataset:
        loaded = set(loadable_variables or ())
        return _assembled(self._dataset, {n: a for n, a in self._arrays.items() if n not in loaded})


def granule_store(url: str, registry: Any, drop_variables: list[str]) -> ManifestStore:
    granule = Granule(open_location(url))
    dataset = build_dataset(granule, drop_variables=drop_variables)
    with _quiet_codecs():
        arrays = {
            name: References.of(granule.field(name), name, granule.raw.name).as_array(
                field.variable
            )
            for name, field in ((str(name), field) for name, field in dataset.items())
            if {"lat", "lon"} <= set(field.dims)
        }
    return _GranuleStore(dataset, arrays, registry)


def virtual_series(
    esdt: str | Collection,
    start: DateLike | None,
    end: DateLike | None,
    variables: str | Iterable[str] | None,
    root: Root,
    init: DateLike | None,
    cache_dir: Root,
) -> xr.Dataset:
    dataset = open_collection(
        esdt, start, end, variables=variables, root=root, init=init, cache_dir=cache_dir
    )
    fields = {str(name): series_field_of(field.variable) for name, field in dataset.items()}
    if not any(fields.values()):
        raise BadRequestError(
            f"{dataset.attrs['geos_collection']} is one file: use GeosParser on it."
        )
    with _quiet_codecs():
        arrays = {
            name: _along(field, dataset["time"].values).as_array(dataset.variables[name])
            for name, field in fields.items()
            if field
        }
    return _assembled(dataset, arrays)


def _along(field: SeriesField, times: Any) -> References:
    series = field.series
    found: dict[int, References] = {}

    def index(number: int) -> None:
        def note(part: Part | None) -> None:
            if part and part.field and part.source:
                if part.steps is not None or part.field.dims[0] != "time":
                    raise BadRequestError(
                        f"The times of {part.source.name} are in an unusual order."
                    )
                found[number] = References.of(part.field, field.name, part.source.name)

        series.read_granule(number, field, note)

    run_each(index, range(len(series.locations)), network=True)
    if not found:
        raise BadRequestError(f"References to {field.name} need files. Give a root of files.")
    model = found[min(found)]
    for references in found.values():
        if references.layout != model.layout:
            raise GranuleMismatchError(
                f"{max(references.paths.flat)} stores {field.name} with other chunks, "
                f"compression or fill than {max(model.paths.flat)}. "
                "Zarr cannot join them: use `xr-geos export`."
            )

    step = model.index.chunk_shape[0]
    first = int(np.searchsorted(series.stamps, times[0]))
    if first % step or (series.edges[:-1] % step).any():
        raise BadRequestError(
            f"{field.name} is stored {step} steps to a chunk, and references cannot split one. "
            "Choose whole granules, or use `xr-geos export`."
        )

    def joined(grid: str, absent: Any) -> Any:
        pieces = [
            getattr(found[number], grid)
            if number in found
            else np.full((-(-length // step), *model.sizes.shape[1:]), absent)
            for number, length in enumerate(np.diff(series.edges))
        ]
        return np.concatenate(pieces)[first // step : -(-(first + len(times)) // step)]

    return replace(
        model, paths=joined("paths", ""), offsets=joined("offsets", 0), sizes=joined("sizes", 0)
    )


def _assembled(dataset: xr.Dataset, arrays: dict[str, ManifestArray]) -> xr.Dataset:
    loaded = dataset.drop_vars(arrays).compute()
    virtual = {name: array.to_virtual_variable() for name, array in arrays.items()}
    coords = {name: coordinate.variable for name, coordinate in loaded.coords.items()}
    return xr.Dataset({**loaded.data_vars.variables, **virtual}, coords, _json_attrs(dataset))


def _json_attrs(dataset: xr.Dataset) -> dict[str, Any]:
    return {key: np.asarray(value).tolist() for key, value in dataset.attrs.items()}


@contextmanager
def _quiet_codecs() -> Iterator[None]:
    with warnings.catch_warnings():
        # Zarr warns that HDF5's codecs are not in its version 3 specification. There is no other.
        warnings.filterwarnings("ignore", "Numcodecs codecs are not in the Zarr")
        yield
