"""Virtual Zarr references to chunks: for one granule, or for a whole span."""

import math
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
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.raw import reader_of
from xr_geos.opening import open_collection
from xr_geos.products.model import Collection
from xr_geos.series.reading import SeriesField
from xr_geos.sources.files import Source
from xr_geos.sources.locations import Root, is_url, locate


@dataclass(frozen=True)
class References:
    """Where the chunks of one field are, in one file or along many."""

    #: Only what it says of every chunk is used: the shape, the type and the compression.
    index: ChunkIndex
    fill: float
    #: One entry for each chunk. An empty path marks one that is missing.
    paths: Array
    offsets: Array
    sizes: Array

    @classmethod
    def of(cls, field: Field, name: str, file: str) -> "References":
        """Refer to a field of one file. Raise if a Zarr reader could not decode it as we do."""
        reader = reader_of(field.raw.storage)
        fills = _fill_values(field)
        is_packed = field.unpacking is not None and field.unpacking.is_scaled
        is_plain = field.raw.dtype == np.float32 and not is_packed and len(fills) == 1
        if not isinstance(reader, ChunkedStorage) or not is_plain:
            raise BadRequestError(
                f"{name} in {file} cannot be given by reference: that takes unpacked float32 with "
                "one fill value, in a plain netCDF layout.",
                advice=["Leave it out, or use `xr-geos export`."],
            )
        index = reader.index
        # Not as_uri: the readers of references do not undo its escapes, as of a forecast's "+".
        url = file if is_url(file) else f"file:///{Path(file).as_posix().lstrip('/')}"
        paths = np.where(index.sizes > 0, url, "")
        references = cls(index, fills.pop(), paths, index.offsets, index.sizes)
        if field.dropped_axis is None:
            return references
        return references._without_axis(field.dropped_axis)

    def _without_axis(self, axis: int) -> "References":
        """Drop an axis of length one, as decoding does with a constant's time."""
        shape = self.index.chunk_shape
        return replace(
            self,
            index=replace(self.index, chunk_shape=shape[:axis] + shape[axis + 1 :]),
            paths=self.paths.squeeze(axis),
            offsets=self.offsets.squeeze(axis),
            sizes=self.sizes.squeeze(axis),
        )

    def gap_of(self, rows: int) -> "References":
        """Return references like these to that many rows of chunks along time, all missing."""
        shape = (rows, *self.sizes.shape[1:])
        zeros = np.zeros(shape, np.int64)
        return replace(self, paths=np.full(shape, ""), offsets=zeros, sizes=zeros)

    @property
    def encoding(self) -> tuple[object, ...]:
        """What must be the same in every file, since Zarr describes an array only once."""
        index = self.index
        return index.chunk_shape, index.dtype.str, index.deflated, index.shuffled, self.fill

    @property
    def file(self) -> str:
        """The address of the file, for references to a single one."""
        return str(max(self.paths.flat))  # Every other path is the same or empty.

    def as_array(self, like: xr.Variable) -> ManifestArray:
        """Return VirtualiZarr's array, with the shape and attributes of the decoded `like`."""
        index = self.index
        endian = "big" if index.dtype.str.startswith(">") else "little"
        codecs: list[dict[str, Any]] = [{"name": "bytes", "configuration": {"endian": endian}}]
        if index.shuffled:
            codecs.append({"name": "numcodecs.shuffle", "configuration": {"elementsize": 4}})
        if index.deflated:
            codecs.append({"name": "numcodecs.zlib", "configuration": {"level": 2}})
        attrs = _json_attrs(like)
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


def _fill_values(field: Field) -> set[float]:
    """Return the float32 values that mark missing data: those declared, or else GMAO's usual."""
    attrs = field.raw.attrs
    declared = [attrs[key] for key in FILL_ATTRS if key in attrs and np.size(attrs[key]) == 1]
    # NaN needs no marking.
    fills = {float(np.float32(fill)) for fill in declared if not np.isnan(np.float32(fill))}
    return fills or {float(np.float32(UNDEFINED))}


class _GranuleStore(ManifestStore):
    """Holds the fields, and adds the coordinates, which have no bytes to refer to."""

    def __init__(
        self, dataset: xr.Dataset, arrays: dict[str, ManifestArray], registry: Any
    ) -> None:
        super().__init__(ManifestGroup(arrays, attributes=_json_attrs(dataset)), registry=registry)
        self._dataset = dataset
        self._arrays = arrays

    def to_virtual_dataset(
        self,
        group: str = "",
        loadable_variables: Iterable[str] | None = None,
        decode_times: bool | None = None,
    ) -> xr.Dataset:
        loaded = set(loadable_variables or ())
        virtual = {name: array for name, array in self._arrays.items() if name not in loaded}
        return _virtual_dataset(self._dataset, virtual)


def granule_store(url: str, registry: Any, drop_variables: list[str]) -> ManifestStore:
    """Return VirtualiZarr's store of references to the gridded fields of one file."""
    granule = Granule(open_raw(locate(url).open()))
    dataset = build_dataset(granule, drop_variables=drop_variables)
    arrays = {}
    with _quiet_codecs():
        for name in map(str, dataset.data_vars):
            decoded = dataset.variables[name]
            if "lat" in decoded.dims and "lon" in decoded.dims:
                references = References.of(granule.field(name), name, granule.raw.name)
                arrays[name] = references.as_array(decoded)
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
    """Open a span of a collection, and put references in place of its fields."""
    dataset = open_collection(
        esdt, start, end, variables=variables, root=root, init=init, cache_dir=cache_dir
    )
    fields = {}
    for name in map(str, dataset.data_vars):
        lazy_array = readable_of(dataset.variables[name])
        if isinstance(lazy_array, Computed):
            raise BadRequestError(
                f"{name} is computed, so no file holds its bytes.",
                advice=["Refer to its inputs, and call ds.geos.derive on the result."],
            )
        if isinstance(lazy_array, SeriesField):
            fields[name] = lazy_array
    if not fields:
        raise BadRequestError(
            f"{dataset.attrs['geos_collection']} is one file: use GeosParser on it."
        )
    arrays = {}
    with _quiet_codecs():
        for name, field in fields.items():
            references = _series_references(field, dataset["time"].values)
            arrays[name] = references.as_array(dataset.variables[name])
    return _virtual_dataset(dataset, arrays)


def _series_references(field: SeriesField, times: Array) -> References:
    """Join a field's references in every granule along time, and keep those for `times`."""
    series = field.series
    by_granule = _references_by_granule(field)
    example = by_granule[min(by_granule)]
    for references in by_granule.values():
        if references.encoding != example.encoding:
            raise GranuleMismatchError(
                f"{references.file} stores {field.variable.name} with other chunks, "
                f"compression or fill than {example.file}. "
                "Zarr cannot join them: use `xr-geos export`."
            )

    # Zarr's chunks are all of one size, so the span and each granule must start where a chunk does.
    chunk_steps = example.index.chunk_shape[0]
    first_step = int(np.searchsorted(series.stamps, times[0]))
    granule_first_steps = series.splits[:-1]
    if first_step % chunk_steps or (granule_first_steps % chunk_steps).any():
        raise BadRequestError(
            f"{field.variable.name} is stored {chunk_steps} steps to a chunk, and references "
            "cannot split one.",
            advice=["Choose whole granules, or use `xr-geos export`."],
        )

    granules = []
    for number, step_count in enumerate(np.diff(series.splits)):
        if number in by_granule:
            granules.append(by_granule[number])
        else:
            granules.append(example.gap_of(rows=math.ceil(step_count / chunk_steps)))
    rows = slice(first_step // chunk_steps, math.ceil((first_step + len(times)) / chunk_steps))
    return replace(
        example,
        paths=np.concatenate([granule.paths for granule in granules])[rows],
        offsets=np.concatenate([granule.offsets for granule in granules])[rows],
        sizes=np.concatenate([granule.sizes for granule in granules])[rows],
    )


def _references_by_granule(field: SeriesField) -> dict[int, References]:
    """Return the references of each granule that has the field, by its number in the series."""
    series = field.series
    name = field.variable.name
    found: dict[int, References] = {}

    def refer_to(number: int) -> None:
        stored = series.field_of(number, field.variable)
        # An OPeNDAP server gives values, but no bytes to refer to.
        if stored.field and isinstance(stored.file, Source):
            if stored.steps is not None or stored.field.dims[0] != "time":
                raise BadRequestError(f"The times of {stored.file.name} are in an unusual order.")
            found[number] = References.of(stored.field, name, stored.file.name)
        series.leave(number)

    run_each(refer_to, range(len(series.locations)), network=True)
    if not found:
        raise BadRequestError(f"References to {name} need files.", advice=["Give a root of files."])
    return found


def _virtual_dataset(dataset: xr.Dataset, arrays: dict[str, ManifestArray]) -> xr.Dataset:
    """Return `dataset` with `arrays` in place of those fields, and all the rest in memory."""
    loaded = dataset.drop_vars(arrays).compute()
    virtual = {name: array.to_virtual_variable() for name, array in arrays.items()}
    coords = {name: coordinate.variable for name, coordinate in loaded.coords.items()}
    return xr.Dataset({**loaded.data_vars.variables, **virtual}, coords, _json_attrs(dataset))


def _json_attrs(owner: xr.Dataset | xr.Variable) -> dict[str, Any]:
    """Return the attributes with NumPy's types as Python's, which JSON can hold."""
    return {key: np.asarray(value).tolist() for key, value in owner.attrs.items()}


@contextmanager
def _quiet_codecs() -> Iterator[None]:
    with warnings.catch_warnings():
        # Zarr warns that HDF5's codecs are not in its version 3 specification. There is no other.
        warnings.filterwarnings("ignore", "Numcodecs codecs are not in the Zarr")
        yield
