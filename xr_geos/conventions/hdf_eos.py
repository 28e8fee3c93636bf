"""GMAO's HDF-EOS files, which have two sets of coordinates, and their identity in pages of text.

See the GEOS-3 specification, sections 2.1 and 2.3.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from xr_geos.conventions.values import decoded_values
from xr_geos.errors import warn
from xr_geos.formats.raw import RawFile, RawVariable

#: Our name for each of their axes.
_AXES = {"XDim": "lon", "YDim": "lat", "Height": "lev", "TIME": "time"}
_DIMENSION = re.compile(rf"({'|'.join(_AXES)})(?:[:_]EOSGRID)?")
#: The global attributes that hold pages of text, in lower case.
_TEXTS = ("coremetadata", "archivedmetadata", "archivemetadata", "structmetadata")
#: The objects of the core metadata that identify a file, and the attribute that each becomes.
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
    """Give an HDF-EOS file the usual axes and identifying attributes. Leave any other as it is."""
    for key, text in raw.attrs.items():
        if key.lower() == "coremetadata":
            raw = replace(raw, attrs=ecs_identity(str(text)) | raw.attrs)

    # A dimension such as "XDim:EOSGRID" has the stem "XDim", and becomes "lon".
    stems = {}
    for dim in raw.sizes:
        if match := _DIMENSION.fullmatch(dim):
            stems[dim] = match[1]
    new_names = {dim: _AXES[stem] for dim, stem in stems.items()}
    axes = set(new_names.values())
    has_grid = "lat" in axes and "lon" in axes
    would_clash = len(axes) < len(new_names) or not axes.isdisjoint(raw.variables)
    if not has_grid or would_clash:
        return raw

    renamed = {}
    for name, variable in _with_single_coordinates(raw, stems).items():
        dims = tuple(new_names.get(dim, dim) for dim in variable.dims)
        renamed[name] = replace(variable, dims=dims)
    return replace(raw, variables=renamed)


def _with_single_coordinates(raw: RawFile, stems: dict[str, str]) -> dict[str, RawVariable]:
    """Return the variables with one copy of each coordinate, under our name for it."""
    variables = dict(raw.variables)
    for dim, stem in stems.items():
        copies = []
        # The copy that is named for the dimension has the units, so it comes first.
        for name in (dim, stem, f"{stem}_EOS"):
            if _is_coordinate(variables.get(name), dim):
                copies.append(variables.pop(name))
        if copies:
            variables[_AXES[stem]] = copies[0]
            _warn_if_copies_differ(raw.name, stem, copies)
        # "Time" is no copy of "TIME": it counts seconds from 1993, with leap seconds.
        if stem == "TIME" and _is_coordinate(variables.get("Time"), dim):
            variables["TAITIME"] = variables.pop("Time")
    return variables


def ecs_identity(core_metadata: str) -> dict[str, str]:
    """Read the short name, granule id and version from the text of a file's core metadata.

    The text is in ODL: "OBJECT = SHORTNAME", then "VALUE = ...", then "END_OBJECT = SHORTNAME".
    """
    found: dict[str, str] = {}
    current_object = ""
    for statement in _STATEMENT.finditer(core_metadata):
        keyword, quoted, unquoted = statement.groups(default="")
        value = quoted or unquoted
        if keyword.upper() == "OBJECT":
            current_object = value.upper()
        elif keyword.upper() == "END_OBJECT":
            current_object = ""
        elif current_object in _IDENTITY and value.strip():
            found.setdefault(_IDENTITY[current_object], "".join(value.split()))
    return found


def take_long_texts(attrs: dict[str, Any]) -> dict[str, Any]:
    """Remove the pages of ECS and HDF-EOS metadata from `attrs`, and return them."""
    return {key: attrs.pop(key) for key in list(attrs) if key.lower() in _TEXTS}


def _is_coordinate(variable: RawVariable | None, dim: str) -> bool:
    return variable is not None and variable.dims == (dim,) and variable.dtype.kind in "iuf"


def _warn_if_copies_differ(file: str, name: str, copies: list[RawVariable]) -> None:
    kept, *others = (decoded_values(file, name, copy) for copy in copies)
    for other in others:
        is_written = other.any() and not np.isnan(other).all()
        if is_written and not np.allclose(kept, other, rtol=1e-5, atol=1e-3):
            warn(
                f"{file}: its two copies of {name} differ, so it may be damaged. "
                "The one with units is used."
            )
