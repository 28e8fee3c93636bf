"""Reads a granule by comparing its header with one that the library has read.

The granules of a collection differ in their dates, their names and where their chunks lie. A twin
differs in nothing else that bears on its values: it has the same variables, with the same types,
shapes, dimensions, storage and decoding attributes, and the same coordinates but for time. Whatever
is not shown to be a twin raises `Unusual`, and is left to the library.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Generic, TypeVar

from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.hdf5.header import STRUCTURAL_ATTRS
from xr_geos.formats.hdf5.storage import (
    Hdf5Storage,
    StorageLayout,
    StoredValues,
    read_layout,
    stored_values,
)
from xr_geos.formats.hdf5.structures import (
    DATASPACE,
    DATATYPE,
    EXTERNAL,
    FILL,
    Attribute,
    Structures,
    Unusual,
    faults_as_unusual,
    number,
)
from xr_geos.formats.raw import Focus, MemoryStorage, RawFile, RawVariable, attribute_value
from xr_geos.sources.bad_files import HEAD_BYTES, detect_format
from xr_geos.sources.files import Source

T = TypeVar("T")
U = TypeVar("U")

# Where each file packs its fields anew, none is like another, and there is no use in keeping more.
_MOST_FORMS = 8


class _Header:
    def __init__(self, file: BinaryIO, compared: tuple[str, ...]) -> None:
        self.structures = structures = Structures(file)
        self.root = structures.messages(structures.root)
        self.links = structures.links(self.root)
        self._compared = compared

    def dataset(self, name: str, *, but: str | None = None) -> tuple[Hashable, StorageLayout, int]:
        """All that a twin's dataset must share, `but` one attribute; and where its values are."""
        messages = self.structures.messages(self.links[name])
        if EXTERNAL in messages:
            raise Unusual
        layout, address = read_layout(messages)
        attributes = self.structures.attributes(messages)
        form = (
            layout,
            *messages[DATASPACE],
            *messages[DATATYPE],
            *messages.get(FILL, ()),
            *[
                (key, self._resolved(key, found) if found.is_in_heap else found)
                for key in self._compared
                if (found := attributes.get(key)) and key != but
            ],
        )
        return form, layout, address

    def texts(self, owner: str | None, keys: Iterable[str]) -> dict[str, Any]:
        """Attributes of a variable, or of the file."""
        structures = self.structures
        found = structures.attributes(
            structures.messages(self.links[owner]) if owner else self.root
        )
        return {key: attribute_value(structures.text(found[key])) for key in keys if key in found}

    def _resolved(self, key: str, attribute: Attribute) -> Hashable:
        """Its values in place of their addresses, which differ between twins."""
        items = self.structures.items(attribute)
        if key != "DIMENSION_LIST":
            return attribute.datatype, *items
        names, addresses = list(self.links), list(self.links.values())
        return tuple(names[addresses.index(number(item[-8:], 0))] for item in items)


@dataclass(frozen=True)
class _Frame:
    """A header less its fields."""

    #: What twins have in common.
    shared: Hashable
    attrs: dict[str, Any]
    time_units: str
    times: StoredValues


class Pattern(Generic[T]):
    """A header that the library has read, to compare others with.

    With each field that it learns, it keeps a note of the caller's, of type `T`.
    """

    def __init__(
        self, source: Source, raw: RawFile, axes: Iterable[str], time: str, focus: Focus
    ) -> None:
        """`axes` names the coordinates, and `focus` the attributes that bear on values."""
        self._coordinates = {name: raw.variables[name] for name in axes}
        if not all(isinstance(v.storage, MemoryStorage) for v in self._coordinates.values()):
            raise Unusual
        self._time, self._names = time, raw.names
        self._compared = tuple(STRUCTURAL_ATTRS | (focus.variable_attrs or frozenset()))
        self._global_attrs = focus.global_attrs or frozenset()
        self._fields: dict[str, dict[Hashable, tuple[Hdf5Storage, T]]] = {}
        self._frame = self._read_frame(source)

    def is_like(self, other: "Pattern[T]") -> bool:
        return self._frame.shared == other._frame.shared

    def read(self, source: Source) -> RawFile:
        """The coordinates and global attributes of a twin."""
        frame, time = self._read_frame(source), self._coordinates[self._time]
        if frame.shared != self._frame.shared:
            raise Unusual
        time = replace(time, attrs=time.attrs | {"units": frame.time_units})
        if frame.times != self._frame.times:
            time.storage = MemoryStorage(frame.times.decoded(source.name, self._time, time.dtype))
        variables = self._coordinates | {self._time: time}
        return RawFile(source.name, frame.attrs, variables, self._names)

    def learn(self, source: Source, variable: RawVariable, note: T) -> str:
        """Take in a field that the library has read here or in a twin, and return its name."""
        storage = variable.storage
        if not isinstance(storage, Hdf5Storage) or not {*variable.dims} <= {*self._coordinates}:
            raise Unusual
        form, *_ = self._inspect(source, lambda header: header.dataset(storage.variable))
        forms = self._fields.setdefault(storage.variable, {})
        if len(forms) < _MOST_FORMS:
            forms.setdefault(form, (storage, note))
        return storage.variable

    def field(self, source: Source, name: str) -> tuple[ChunkedStorage, T]:
        """Where the values of a twin's field are, and the note on the field that it is like."""

        def find(header: _Header) -> tuple[ChunkedStorage, T]:
            form, layout, address = header.dataset(name)
            like, note = self._fields[name][form]
            storage = Hdf5Storage(source, name, header.links[name], like.shape, like.dtype)
            return storage.reader_at(header.structures.file, layout, address), note

        return self._inspect(source, find)

    def _read_frame(self, source: Source) -> _Frame:
        def read(header: _Header) -> _Frame:
            structures, time = header.structures, self._time
            detect_format(source.name, structures.head[:HEAD_BYTES], source.size)
            forms = [
                header.dataset(name, but="units" if name == time else None)[0]
                for name in self._coordinates
            ]
            values = stored_values(structures, [header.links[name] for name in self._coordinates])
            by_name = dict(zip(self._coordinates, values, strict=True))
            times = by_name.pop(time)
            return _Frame(
                (tuple(header.links), *forms, *by_name.items()),
                header.texts(None, self._global_attrs),
                header.texts(time, ["units"])["units"],
                times,
            )

        return self._inspect(source, read)

    def _inspect(self, source: Source, action: Callable[[_Header], U]) -> U:
        def run(file: BinaryIO) -> U:
            with faults_as_unusual():
                return action(_Header(file, self._compared))

        return source.inspect(run)
