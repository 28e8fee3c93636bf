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
from xr_geos.formats.hdf5.coordinates import StoredCoordinate, fetch_coordinates
from xr_geos.formats.hdf5.header import STRUCTURAL_ATTRS
from xr_geos.formats.hdf5.messages import (
    DATASPACE,
    DATATYPE,
    EXTERNAL,
    FILL,
    Attribute,
    Messages,
    StorageLayout,
    Unusual,
    read_layout,
)
from xr_geos.formats.hdf5.storage import Hdf5Storage
from xr_geos.formats.hdf5.structures import Structures, faults_as_unusual
from xr_geos.formats.raw import Focus, MemoryStorage, RawFile, RawVariable, attribute_value
from xr_geos.sources.bad_files import HEAD_BYTES, detect_format
from xr_geos.sources.files import Source

Decoded = TypeVar("Decoded")
Result = TypeVar("Result")

# A variable may be stored in several ways in one series, and each is remembered, up to this many.
# Where each file packs its fields anew, none is like another, and there is no use in keeping more.
_MOST_FINGERPRINTS = 8


class _UndecodedHeader:
    """The header of one open file, as bytes to compare."""

    def __init__(self, file: BinaryIO, compared_attrs: tuple[str, ...]) -> None:
        self.structures = Structures(file)
        self.root = self.structures.messages(self.structures.root)
        #: The address of each variable's header, by name.
        self.links = self.structures.links(self.root)
        self._compared_attrs = compared_attrs

    def messages(self, variable: str) -> Messages:
        return self.structures.messages(self.links[variable])

    def describe(
        self, variable: str, *, ignored_attr: str | None = None
    ) -> tuple[Hashable, StorageLayout, int]:
        """Return a variable's fingerprint, its layout, and the address of its values or table.

        The fingerprint is everything about the variable that must be the same in a twin.
        """
        messages = self.messages(variable)
        if EXTERNAL in messages:
            raise Unusual
        layout, address = read_layout(messages)
        fingerprint: list[Hashable] = [layout, *messages[DATASPACE], *messages[DATATYPE]]
        fingerprint += messages.get(FILL, ())
        attributes = self.structures.attributes(messages)
        for key in self._compared_attrs:
            attribute = attributes.get(key)
            if attribute is None or key == ignored_attr:
                continue
            if attribute.is_in_heap:
                fingerprint.append((key, self._without_addresses(key, attribute)))
            else:
                fingerprint.append((key, attribute))
        return tuple(fingerprint), layout, address

    def texts(self, owner: Messages, keys: Iterable[str]) -> dict[str, Any]:
        """Read those of the text attributes `keys` that a variable, or the root group, has."""
        attributes = self.structures.attributes(owner)
        return {
            key: attribute_value(self.structures.text(attributes[key]))
            for key in keys
            if key in attributes
        }

    def _without_addresses(self, key: str, attribute: Attribute) -> Hashable:
        """Replace an attribute's addresses, which differ between twins, by what they point to."""
        values = self.structures.heap_values(attribute)
        if key != "DIMENSION_LIST":
            return attribute.datatype, *values
        # Each axis has a list of the addresses of its coordinates. netCDF uses the last.
        names = list(self.links)
        addresses = list(self.links.values())
        used = [int.from_bytes(value[-8:], "little") for value in values]
        return tuple(names[addresses.index(address)] for address in used)


@dataclass(frozen=True)
class _HeaderSummary:
    """What a header says apart from its fields."""

    #: The variables' names, how the coordinates are stored, and the bytes of all of them but time.
    fingerprint: Hashable
    # The rest may differ between twins.
    global_attrs: dict[str, Any]
    time_units: str
    times: StoredCoordinate


class KnownHeader(Generic[Decoded]):
    """A header that the library has read, to compare others with.

    With each field that it learns, it keeps what the caller decoded from that field, and hands that
    back for the same field of a twin.
    """

    def __init__(
        self, source: Source, raw: RawFile, axes: Iterable[str], time: str, focus: Focus
    ) -> None:
        """`axes` names the coordinates, and `focus` the attributes that bear on values."""
        self._coordinates = {name: raw.variables[name] for name in axes}
        for coordinate in self._coordinates.values():
            # Twins are given these very coordinates, so they must not be tied to this file.
            if not isinstance(coordinate.storage, MemoryStorage):
                raise Unusual
        self._time_name = time
        self._variable_names = raw.names
        self._compared_attrs = tuple(STRUCTURAL_ATTRS | (focus.variable_attrs or frozenset()))
        self._global_attrs = focus.global_attrs or frozenset()
        #: By a field's name, and then by its fingerprint.
        self._known_fields: dict[str, dict[Hashable, tuple[Hdf5Storage, Decoded]]] = {}
        self._summary = self._inspect(source, lambda header: self._summarize(source, header))

    def is_like(self, other: "KnownHeader[Decoded]") -> bool:
        """Say whether the two have the same variables and, but for time, the same coordinates."""
        return self._summary.fingerprint == other._summary.fingerprint

    def read(self, source: Source) -> RawFile:
        """Return the coordinates and global attributes of a twin, without its fields."""
        twin = self._inspect(source, lambda header: self._summarize(source, header))
        if twin.fingerprint != self._summary.fingerprint:
            raise Unusual
        known_time = self._coordinates[self._time_name]
        time = replace(known_time, attrs=known_time.attrs | {"units": twin.time_units})
        # Times mostly count from the granule's own start, so that only their units differ.
        if twin.times != self._summary.times:
            values = twin.times.decode(source.name, self._time_name, time.dtype)
            time.storage = MemoryStorage(values)
        variables = self._coordinates | {self._time_name: time}
        return RawFile(source.name, twin.global_attrs, variables, self._variable_names)

    def learn(self, source: Source, variable: RawVariable, decoded: Decoded) -> str:
        """Remember a field that the library has read here or in a twin. Return its stored name."""
        storage = variable.storage
        has_known_axes = all(dim in self._coordinates for dim in variable.dims)
        if not isinstance(storage, Hdf5Storage) or not has_known_axes:
            raise Unusual
        name = storage.variable
        fingerprint, _, _ = self._inspect(source, lambda header: header.describe(name))
        known = self._known_fields.setdefault(name, {})
        if len(known) < _MOST_FINGERPRINTS:
            known.setdefault(fingerprint, (storage, decoded))
        return name

    def field(self, source: Source, name: str) -> tuple[ChunkedStorage, Decoded]:
        """Return the decoder for `name` in a twin, and the decoded field that it matches."""

        def find(header: _UndecodedHeader) -> tuple[ChunkedStorage, Decoded]:
            fingerprint, layout, address = header.describe(name)
            # A field that matches none gives a KeyError, which `_inspect` turns into `Unusual`.
            known, decoded = self._known_fields[name][fingerprint]
            storage = Hdf5Storage(source, name, header.links[name], known.shape, known.dtype)
            return storage.reader_at(header.structures.file, layout, address), decoded

        return self._inspect(source, find)

    def _summarize(self, source: Source, header: _UndecodedHeader) -> _HeaderSummary:
        # This refuses a file that is shorter than its header says, as a full opening would.
        detect_format(source.name, header.structures.head[:HEAD_BYTES], source.size)
        fingerprints = []
        for name in self._coordinates:
            ignored_attr = "units" if name == self._time_name else None
            fingerprint, _, _ = header.describe(name, ignored_attr=ignored_attr)
            fingerprints.append(fingerprint)
        addresses = [header.links[name] for name in self._coordinates]
        fetched = fetch_coordinates(header.structures, addresses)
        stored = dict(zip(self._coordinates, fetched, strict=True))
        times = stored.pop(self._time_name)
        return _HeaderSummary(
            fingerprint=(tuple(header.links), *fingerprints, *stored.items()),
            global_attrs=header.texts(header.root, self._global_attrs),
            time_units=header.texts(header.messages(self._time_name), ["units"])["units"],
            times=times,
        )

    def _inspect(self, source: Source, action: Callable[[_UndecodedHeader], Result]) -> Result:
        """Open the file and run `action` on its header. Any fault in parsing raises `Unusual`."""

        def run(file: BinaryIO) -> Result:
            with faults_as_unusual():
                return action(_UndecodedHeader(file, self._compared_attrs))

        return source.inspect(run)
