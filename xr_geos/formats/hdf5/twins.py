"""Reads a granule by comparing its header with one that the library has read.

The granules of a collection differ in their dates, their names and where their chunks lie. A twin
differs in nothing else that bears on its values: it has the same variables, with the same types,
shapes, dimensions, storage and decoding attributes, and the same coordinates but for time. Every
block that shows this has passed its checksum. Whatever is not shown to be a twin raises `Unusual`,
and is left to the library.
"""

from collections.abc import Callable, Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, BinaryIO, Generic, NamedTuple, TypeVar

from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.hdf5.blocks import ParsedParts
from xr_geos.formats.hdf5.coordinates import StoredCoordinate, fetch_coordinates
from xr_geos.formats.hdf5.header import STRUCTURAL_ATTRS
from xr_geos.formats.hdf5.messages import (
    DATASPACE,
    DATATYPE,
    EXTERNAL,
    FILL,
    Attribute,
    StorageLayout,
    Unusual,
    read_layout,
)
from xr_geos.formats.hdf5.storage import Hdf5Storage
from xr_geos.formats.hdf5.structures import Structures, faults_as_unusual
from xr_geos.formats.raw import Focus, MemoryStorage, RawFile, RawVariable, attribute_value
from xr_geos.sources.files import MemoryFile, Source

Decoded = TypeVar("Decoded")
Result = TypeVar("Result")

# A variable may be stored in several ways in one series, and each is remembered, up to this many.
# Where each file packs its fields anew, none is like another, and there is no use in keeping more.
_MOST_FINGERPRINTS = 8


class _Description(NamedTuple):
    """What a variable's header says."""

    #: Everything that must be the same in a twin, apart from its dimensions.
    fingerprint: Hashable
    #: The addresses of its dimensions' headers.
    dimensions: tuple[int, ...]
    layout: StorageLayout
    #: Of its values, or of its chunk table.
    address: int


class _UndecodedHeader:
    """The header of one open file, as bytes to compare."""

    def __init__(
        self, source: Source, file: BinaryIO, compared_attrs: frozenset[str], earlier: ParsedParts
    ) -> None:
        self.source = source
        self.structures = Structures(file, earlier)
        if self.structures.declared_size != source.size:
            raise Unusual
        #: The address of each variable's header, by name.
        self.links = self.structures.links(self.structures.messages(self.structures.root))
        self._names = dict(zip(self.links.values(), self.links, strict=True))
        self._compared_attrs = compared_attrs

    def describe(self, variable: str, ignored_attr: str | None = None) -> _Description:
        address = self.links[variable]
        return self.structures.reader.parse_once(
            ("description", address, ignored_attr), lambda: self._describe(address, ignored_attr)
        )

    def fingerprint(self, variable: str, ignored_attr: str | None = None) -> Hashable:
        """Return everything about a variable that must be the same in a twin."""
        description = self.describe(variable, ignored_attr)
        return description.fingerprint, *map(self._names.__getitem__, description.dimensions)

    def coordinates(self, names: Iterable[str]) -> dict[str, StoredCoordinate]:
        addresses = {name: self.links[name] for name in names}
        listed = tuple(addresses.values())
        fetched = self.structures.reader.parse_once(
            ("coordinates", listed), lambda: fetch_coordinates(self.structures, listed)
        )
        return dict(zip(addresses, fetched, strict=True))

    def global_texts(self, keys: frozenset[str]) -> dict[str, Any]:
        """Read those of the text attributes `keys` that the file has."""
        root = self.structures.messages(self.structures.root)
        return self._texts(self.structures.attributes(root, keys), keys)

    def units(self, variable: str) -> dict[str, Any]:
        """Read a variable's units, as attributes that are empty if it has none."""
        messages = self.structures.messages(self.links[variable])
        return self._texts(self.structures.attributes(messages, self._compared_attrs), {"units"})

    def storage(self, name: str, like: Hdf5Storage) -> Hdf5Storage:
        """Return the storage of a variable, which has the shape and type of `like`."""
        source = self.source
        head = self.structures.reader.head
        if len(head) == source.size and not source.is_remote:
            # All of a small file has been read already, so it need not be opened again.
            source = MemoryFile(head, source.name)
        return Hdf5Storage(source, name, self.links[name], like.shape, like.dtype)

    def _texts(self, attributes: Mapping[str, Attribute], keys: Container[str]) -> dict[str, Any]:
        return {
            key: attribute_value(self.structures.text(attribute))
            for key, attribute in attributes.items()
            if key in keys
        }

    def _describe(self, address: int, ignored_attr: str | None) -> _Description:
        messages = self.structures.messages(address)
        if EXTERNAL in messages:
            raise Unusual
        layout, values_address = read_layout(messages)
        fingerprint: list[Hashable] = [layout, *messages[DATASPACE], *messages[DATATYPE]]
        fingerprint += messages.get(FILL, ())
        attributes = self.structures.attributes(messages, self._compared_attrs)
        dimensions: tuple[int, ...] = ()
        for key in sorted(self._compared_attrs.intersection(attributes) - {ignored_attr}):
            attribute = attributes[key]
            if not attribute.is_in_heap:
                fingerprint.append((key, attribute))
            elif key == "DIMENSION_LIST":
                dimensions = self._dimensions(attribute)
            else:
                # Where its values are may differ between twins.
                values = self.structures.heap_values(attribute)
                fingerprint.append((key, attribute.datatype, *values))
        return _Description(tuple(fingerprint), dimensions, layout, values_address)

    def _dimensions(self, dimension_list: Attribute) -> tuple[int, ...]:
        # Each axis has a list of the addresses of its coordinates. netCDF uses the last.
        lists = self.structures.heap_values(dimension_list)
        return tuple(int.from_bytes(addresses[-8:], "little") for addresses in lists)


@dataclass(frozen=True)
class _HeaderSummary:
    """What a header says, as far as its identity and its axes rest on it."""

    #: The variables' names, how these are stored, and the bytes of the coordinates but for time.
    fingerprint: Hashable
    # The rest may differ between twins.
    global_attrs: dict[str, Any]
    #: The units of time, if the file has that coordinate.
    time_attrs: dict[str, Any]
    times: StoredCoordinate | None


class TwinField(NamedTuple, Generic[Decoded]):
    """One field of a twin."""

    storage: ChunkedStorage
    #: What the caller decoded from the known field that it matches.
    decoded: Decoded


class KnownHeader(Generic[Decoded]):
    """A header that the library has read, to compare others with.

    With each field that it learns, it keeps what the caller decoded from that field, and hands that
    back for the same field of a twin.
    """

    def __init__(
        self, source: Source, raw: RawFile, variables: Iterable[str], time: str | None, focus: Focus
    ) -> None:
        """Twins are given these `variables`. `focus` names the attributes that bear on values."""
        self._raw = replace(raw, variables={name: raw.variables[name] for name in variables})
        #: The coordinates, whose values are compared too.
        self._coordinates: list[str] = []
        #: The other variables, whose values are read from each twin if they are wanted.
        self._others: dict[str, Hdf5Storage] = {}
        for name, variable in self._raw.variables.items():
            self._add_variable(source, name, variable)
        self._time_name = time if time in self._coordinates else None
        self._compared_attrs = STRUCTURAL_ATTRS | (focus.variable_attrs or frozenset())
        self._global_attrs = focus.global_attrs or frozenset()
        # A dimension that has no coordinate must have none in a twin either.
        self._described = sorted({*self._raw.variables, *self._raw.sizes})
        self._parsed: ParsedParts = {}
        #: By a field's name, and then by its fingerprint.
        self._known_fields: dict[str, dict[Hashable, tuple[Hdf5Storage, Decoded]]] = {}
        self._summary = self._inspect(source, self._summarize)

    def is_like(self, other: "KnownHeader[Decoded]") -> bool:
        """Say whether the two have the same variables and, but for time, the same coordinates."""
        return self._summary.fingerprint == other._summary.fingerprint

    def learn(self, source: Source, variable: RawVariable, decoded: Decoded) -> str:
        """Remember a field that the library has read here or in a twin. Return its stored name."""
        storage = variable.storage
        has_known_axes = all(dim in self._described for dim in variable.dims)
        if not isinstance(storage, Hdf5Storage) or not has_known_axes:
            raise Unusual
        name = storage.variable
        fingerprint = self._inspect(source, lambda header: header.fingerprint(name))
        known = self._known_fields.setdefault(name, {})
        if len(known) < _MOST_FINGERPRINTS:
            known.setdefault(fingerprint, (storage, decoded))
        return name

    def read(self, source: Source) -> RawFile:
        """Return a twin's global attributes, and the variables that twins are given."""
        return self._inspect(source, self._raw_of)

    def field(self, source: Source, name: str) -> TwinField[Decoded]:
        """Find a field of a file that has been shown to be a twin."""
        return self._inspect(source, lambda header: self._field_of(header, name))

    def read_with_field(self, source: Source, name: str) -> tuple[RawFile, TwinField[Decoded]]:
        """Do both `read` and `field`, but open the file only once."""
        return self._inspect(
            source, lambda header: (self._raw_of(header), self._field_of(header, name))
        )

    def _add_variable(self, source: Source, name: str, variable: RawVariable) -> None:
        storage = variable.storage
        if isinstance(storage, Hdf5Storage):
            self._others[name] = storage
        elif not isinstance(storage, MemoryStorage):
            raise Unusual
        elif variable.dims in ((), (name,)):
            self._coordinates.append(name)
        else:
            # Only its shape and type are used, and each twin has its own address.
            self._others[name] = Hdf5Storage(source, name, 0, variable.shape, storage.values.dtype)

    def _raw_of(self, header: _UndecodedHeader) -> RawFile:
        twin = self._summarize(header)
        if twin.fingerprint != self._summary.fingerprint:
            raise Unusual
        file_name = header.source.name
        variables = dict(self._raw.variables)
        for name, known_storage in self._others.items():
            variables[name] = replace(variables[name], storage=header.storage(name, known_storage))
        if self._time_name and twin.times:
            known = variables[self._time_name]
            time = replace(known, attrs=known.attrs | twin.time_attrs)
            # Times mostly count from the granule's own start, so that only their units differ.
            if twin.times != self._summary.times:
                values = twin.times.decode(file_name, self._time_name, time.dtype)
                time.storage = MemoryStorage(values)
            variables[self._time_name] = time
        return RawFile(file_name, twin.global_attrs, variables, self._raw.names)

    def _field_of(self, header: _UndecodedHeader, name: str) -> TwinField[Decoded]:
        # A field that matches none gives a KeyError, which `_inspect` turns into `Unusual`.
        known_storage, decoded = self._known_fields[name][header.fingerprint(name)]
        description = header.describe(name)
        storage = header.storage(name, known_storage)
        decoder = storage.reader_at(
            header.structures.reader, description.layout, description.address
        )
        return TwinField(decoder, decoded)

    def _summarize(self, header: _UndecodedHeader) -> _HeaderSummary:
        fingerprints = []
        for name in self._described:
            ignored_attr = "units" if name == self._time_name else None
            fingerprints.append(header.fingerprint(name, ignored_attr))
        stored = header.coordinates(self._coordinates)
        times = None
        time_attrs = {}
        if self._time_name:
            times = stored.pop(self._time_name)
            time_attrs = header.units(self._time_name)
        return _HeaderSummary(
            fingerprint=(
                header.structures.settings,
                tuple(header.links),
                tuple(time_attrs),
                *fingerprints,
                *stored.items(),
            ),
            global_attrs=header.global_texts(self._global_attrs),
            time_attrs=time_attrs,
            times=times,
        )

    def _inspect(self, source: Source, action: Callable[[_UndecodedHeader], Result]) -> Result:
        """Open the file and run `action` on its header. Any fault in parsing raises `Unusual`."""

        def run(file: BinaryIO) -> Result:
            with faults_as_unusual():
                return action(_UndecodedHeader(source, file, self._compared_attrs, self._parsed))

        return source.inspect(run)
