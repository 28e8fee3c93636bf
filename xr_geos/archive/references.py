"""Our chunk indexes as VirtualiZarr's arrays of references."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from virtualizarr.manifests import ChunkManifest, ManifestArray
from virtualizarr.manifests.utils import create_v3_array_metadata
from xarray.backends.zarr import FillValueCoder

from xr_geos.archive.locations import is_url
from xr_geos.conventions.fields import Field
from xr_geos.conventions.missing import FILL_ATTRS
from xr_geos.errors import BadRequestError
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunk_reader import ChunkedStorage
from xr_geos.formats.raw import Array, DeferredStorage
from xr_geos.products.constants import UNDEFINED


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
        storage = field.raw.storage
        reader = storage.reader() if isinstance(storage, DeferredStorage) else storage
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
            attributes={**attrs, "_FillValue": FillValueCoder.encode(self.fill, np.dtype("f4"))},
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
