"""Virtual Zarr references to chunks: for one granule, or for a whole span."""

import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from virtualizarr.manifests import ChunkManifest, ManifestArray, ManifestGroup, ManifestStore
from virtualizarr.manifests.utils import create_v3_array_metadata

from xr_geos.analysis.derived import Computed
from xr_geos.common.arrays import Array
from xr_geos.common.constants import UNDEFINED
from xr_geos.common.dates import DateLike
from xr_geos.common.threads import run_each
from xr_geos.common.xarray_internals import readable_of, zarr_fill_attribute
from xr_geos.conventions.dataset import build_dataset
from xr_geos.conventions.granule import Granule
from xr_geos.conventions.values import FILL_ATTRS, Field
from xr_geos.errors import BadRequestError, GranuleMismatchError
from xr_geos.formats import open_raw
from xr_geos.formats.chunks import ChunkedStorage, ChunkIndex
from xr_geos.formats.raw import reader_of
from xr_geos.opening import open_collection
from xr_geos.products.model import Collection
from xr_geos.series.reading import SeriesField
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Root, is_url, locate


@dataclass(frozen=True)
class References:
    """Where the chunks of one field are, in one file or along many."""

    index: ChunkIndex
    fill: float
    #: One entry for each chunk. An empty path marks one that is missing.
    paths: Array
    offsets: Array
    sizes: Array

    @classmethod
    def of(cls, field: Field, name: str, file: str) -> "References":
        reader = reader_of(field.raw.storage)
        attrs = field.raw.attrs
        fills = {
            float(np.float32(attrs[key])) for key in FILL_ATTRS if np.size(attrs.get(key, ())) == 1
        }
        fills = {fill for fill in fills if not np.isnan(fill)} or {float(np.float32(UNDEFINED))}
        is_plain = field.raw.dtype == np.float32 and not (
            field.unpacking and field.unpacking.is_scaled
        )
        if not isinstance(reader, ChunkedStorage) or not is_plain or len(fills) > 1:
            raise BadRequestError(
                f"{name} in {file} cannot be given by reference: that takes unpacked float32 with "
                "one fill value, in a plain netCDF layout. Leave it out, or use `xr-geos export`."
            )
        index = reader.index
        # Not as_uri: the readers of references do not undo its escapes, as of a forecast's "+".
        url = file if is_url(file) else f"file:///{Path(file).as_posix().lstrip('/')}"
        grids = np.where(index.sizes > 0, url, ""), index.offsets, index.sizes
        if (axis := field.dropped_axis) is not None:
            chunk_shape = index.chunk_shape[:axis] + index.chunk_shape[axis + 1 :]
            index = replace(index, chunk_shape=chunk_shape)
            return cls(index, fills.pop(), *(grid.squeeze(axis) for grid in grids))
        return cls(index, fills.pop(), *grids)

    @property
    def layout(self) -> tuple[object, ...]:
        """What must be the same in every file, since Zarr describes an array only once."""
        index = self.index
        return index.chunk_shape, index.dtype.str, index.deflated, index.shuffled, self.fill

    def as_array(self, like: xr.Variable) -> ManifestArray:
        index = self.index
        endian = "big" if index.dtype.str.startswith(">") else "little"
        codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": endian}}]
        if index.shuffled:
            codecs.append({"name": "numcodecs.shuffle", "configuration": {"elementsize": 4}})
        if index.deflated:
            codecs.append({"name": "numcodecs.zlib", "configuration": {"level": 2}})
        attrs = {key: np.asarray(value).tolist() for key, value in like.attrs.items()}
        metadata = create_v3_array_metadata(
            shape=like.shape,
            data_type=np.dtype("f4"),
            chunk_shape=index.chunk_shape,
            fill_value=self.fill,
            codecs=codecs,
            attributes={**attrs, "_FillValue": zarr_fill_attribute(self.fill, np.dtype("f4"))},
            dimension_names=[str(dim) for dim in like.dims],
        )
        paths: Any = self.paths.astype(np.dtypes.StringDType())
        manifest = ChunkManifest.from_arrays(
            paths=paths,
            offsets=self.offsets.astype(np.uint64),
            lengths=self.sizes.astype(np.uint64),
            validate_paths=False,
        )
        return ManifestArray(metadata, manifest)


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
    granule = Granule(open_raw(locate(url).open()))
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
    fields = {str(name): readable_of(field.variable) for name, field in dataset.items()}
    if derived := [name for name, field in fields.items() if isinstance(field, Computed)]:
        raise BadRequestError(
            f"{derived[0]} is computed, so no file holds its bytes. Refer to its inputs, and call "
            "ds.geos.derive on the result."
        )
    if not any(isinstance(field, SeriesField) for field in fields.values()):
        raise BadRequestError(
            f"{dataset.attrs['geos_collection']} is one file: use GeosParser on it."
        )
    with _quiet_codecs():
        arrays = {
            name: _along(field, dataset["time"].values).as_array(dataset.variables[name])
            for name, field in fields.items()
            if isinstance(field, SeriesField)
        }
    return _assembled(dataset, arrays)


def _along(field: SeriesField, times: Any) -> References:
    series = field.series
    found: dict[int, References] = {}

    def index(number: int) -> None:
        part = series.part(number, field.variable)
        if part.field and isinstance(part.file, Source):
            if part.steps is not None or part.field.dims[0] != "time":
                raise BadRequestError(f"The times of {part.file.name} are in an unusual order.")
            found[number] = References.of(part.field, field.variable.name, part.file.name)
        series.leave(number)

    run_each(index, range(len(series.locations)), network=True)
    if not found:
        raise BadRequestError(
            f"References to {field.variable.name} need files. Give a root of files."
        )
    model = found[min(found)]
    for references in found.values():
        if references.layout != model.layout:
            raise GranuleMismatchError(
                f"{max(references.paths.flat)} stores {field.variable.name} with other chunks, "
                f"compression or fill than {max(model.paths.flat)}. "
                "Zarr cannot join them: use `xr-geos export`."
            )

    step = model.index.chunk_shape[0]
    first = int(np.searchsorted(series.stamps, times[0]))
    if first % step or (series.splits[:-1] % step).any():
        raise BadRequestError(
            f"{field.variable.name} is stored {step} steps to a chunk, and references cannot "
            "split one. Choose whole granules, or use `xr-geos export`."
        )

    def joined(grid: str, absent: Any) -> Any:
        pieces = [
            getattr(found[number], grid)
            if number in found
            else np.full((-(-length // step), *model.sizes.shape[1:]), absent)
            for number, length in enumerate(np.diff(series.splits))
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
