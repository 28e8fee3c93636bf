"""Gives a file in GMAO's HDF-EOS layout one set of coordinates, and its identity as attributes.

GEOS-3 specification, sections 2.1 and 2.3. An OPeNDAP server's copy of such a file spells the same
names a little differently.
"""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from xr_geos.conventions.missing import decoded_values
from xr_geos.errors import GeosWarning
from xr_geos.formats.raw import RawFile, RawVariable

_AXES = {"XDim": "lon", "YDim": "lat", "Height": "lev", "TIME": "time"}
_DIMENSION = re.compile(rf"({'|'.join(_AXES)})(?:[:_]EOSGRID)?")
_TEXTS = ("coremetadata", "archivedmetadata", "archivemetadata", "structmetadata")
_IDENTITY = {
    "SHORTNAME": "ShortName",
    "LOCALGRANULEID": "LocalGranuleID",
    "LOCALVERSIONID": "LocalVersionID",
}
# A long value may start on the next line, or be broken across lines inside its quotes.
_STATEMENT = re.compile(
    r'\b(OBJECT|END_OBJECT|VALUE)\s{0,200}=\s{0,200}\(?\s{0,200}(?:"([^"]{0,2000})"|([\w.+-]{1,200}))',
    re.IGNORECASE | re.ASCII,
)


def fold_eos(raw: RawFile) -> RawFile:
    for key, text in raw.attrs.items():
        if key.lower() == "coremetadata":
            raw = replace(raw, attrs=ecs_identity(str(text)) | raw.attrs)
    stems = {dim: match[1] for dim in raw.sizes if (match := _DIMENSION.fullmatch(dim))}
    axes = {dim: _AXES[stem] for dim, stem in stems.items()}
    if not {"lat", "lon"} <= set(axes.values()) or len(set(axes.values())) < len(axes):
        return raw
    if not raw.variables.keys().isdisjoint(axes.values()):
        return raw

    variables = dict(raw.variables)
    for dim, stem in stems.items():
        names = dict.fromkeys((dim, stem, f"{stem}_EOS"))
        scales = [variables.pop(name) for name in names if _is_scale(variables.get(name), dim)]
        if scales:
            variables[axes[dim]] = scales[0]
            _compare(raw.name, stem, scales)
        if stem == "TIME" and _is_scale(variables.get("Time"), dim):
            variables["TAITIME"] = variables.pop("Time")
    renamed = {
        name: replace(variable, dims=tuple(axes.get(dim, dim) for dim in variable.dims))
        for name, variable in variables.items()
    }
    return replace(raw, variables=renamed)


def ecs_identity(core_metadata: str) -> dict[str, str]:
    """The short name, granule id and version in ECS inventory metadata, which is ODL text."""
    found: dict[str, str] = {}
    inside = ""
    for statement in _STATEMENT.finditer(core_metadata):
        keyword, value = statement[1].upper(), statement[2] or statement[3] or ""
        if keyword != "VALUE":
            inside = value.upper() if keyword == "OBJECT" else ""
        elif inside in _IDENTITY and value.strip():
            found.setdefault(_IDENTITY[inside], "".join(value.split()))
    return found


def take_long_texts(attrs: dict[str, Any]) -> dict[str, Any]:
    """Remove the pages of ECS and HDF-EOS metadata from `attrs`, and return them."""
    return {key: attrs.pop(key) for key in list(attrs) if key.lower() in _TEXTS}


def _is_scale(variable: RawVariable | None, dim: str) -> bool:
    return variable is not None and variable.dims == (dim,) and variable.dtype.kind in "iuf"


def _compare(file: str, name: str, scales: list[RawVariable]) -> None:
    kept, *others = (decoded_values(file, name, scale) for scale in scales)
    for other in others:
        is_written = other.any() and not np.isnan(other).all()
        if is_written and not np.allclose(kept, other, rtol=1e-5, atol=1e-3):
            warnings.warn(
                f"{file}: its two copies of {name} differ, so it may be damaged. "
                "The one with units is used.",
                GeosWarning,
                stacklevel=2,
            )
