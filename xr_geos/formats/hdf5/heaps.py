"""Reads the heaps in which an HDF5 header keeps what does not fit in its messages.

An object with more than a few links or attributes has them in "dense storage": the messages lie in
a fractal heap, and a B-tree lists where each is. Values of variable length lie in a global heap.
Section numbers refer to the HDF5 File Format Specification, version 3.
"""

import struct
from collections.abc import Mapping
from functools import lru_cache

from xr_geos.formats.hdf5 import checksum
from xr_geos.formats.hdf5.blocks import MOST_BYTES, BlockReader
from xr_geos.formats.hdf5.messages import (
    NO_ADDRESS,
    Attribute,
    Unusual,
    padded_length,
    parse_attribute,
    parse_link,
    read_uint,
)

# Far above any granule's, so that a loop in a damaged header comes to an end.
MOST_BLOCKS = 256

#: The flag of a message whose body is kept elsewhere, for several objects to share.
IS_SHARED = 0x02

# The header of a fractal heap (III.G), with the fields that are not needed skipped.
_HEAP_HEADER = struct.Struct(
    "<7x"  # Signature, version, and the length of a heap ID.
    "H"  # The length of the description of its filters.
    "101x"  # Flags, statistics, and where its free space and huge objects are listed.
    "H"  # The width of its table of blocks.
    "Q"  # The size of a block in the first two rows. It doubles in each row after those.
    "Q"  # The size of the largest direct block.
    "H"  # The number of bits in an offset into the heap.
    "2x"  # The number of rows at first.
    "Q"  # The address of the root block.
    "H"  # The number of rows now. With none, the root is the only block.
)
_HUGE_TREE_ADDRESS_AT = 22
# A block starts with its signature, its version and the heap's address. Its own offset follows.
_BLOCK_OFFSET_AT = 13
# The first byte of a heap ID says where the object is: in the heap's blocks, or outside them.
_MANAGED_ID = 0x00
_HUGE_ID = 0x10

# The header of a version 2 B-tree (III.A.2).
_TREE_HEADER = struct.Struct(
    "<6x"  # Signature, version and type.
    "I"  # The size of a node.
    "H"  # The size of a record.
    "H"  # The depth.
    "2x"  # When to split and merge nodes.
    "Q"  # The address of the root node.
    "H"  # The number of records in the root node.
    "8x"  # The number of records in all.
)
# A node's records follow its signature, version and type.
_RECORDS_AT = 6
# An internal node's pointer to a leaf: its address, and its number of records.
_LEAF_POINTER = struct.Struct("<QB")
_MOST_RECORDS_IN_ONE_BYTE = 255
# Record type 1, a huge object: its address, its length and its ID.
_HUGE_RECORD = struct.Struct("<QQ8x")
# Record type 5, a link: a hash of its name, and its heap ID.
_LINK_RECORD = struct.Struct("<4x7s")
# Record type 8, an attribute: its heap ID, its message's flags, its order and a hash of its name.
_ATTRIBUTE_RECORD = struct.Struct("<8sB8x")
_NAME_HASH_AT = 13

# A global heap (III.E) and each object in it start with 16 bytes, of which the last 8 are a size.
GLOBAL_HEAP_SIGNATURE = b"GCOL\x01"
_GLOBAL_PREFIX_BYTES = 16
_GLOBAL_SIZE_AT = 8


def dense_links(reader: BlockReader, heap_address: int, tree_address: int) -> Mapping[str, int]:
    """Read a group's links from dense storage: the address of each member, by name."""
    heap, offset_width = _read_fractal_heap(reader, heap_address)
    return _links_in(heap, _read_records(reader, tree_address), offset_width)


def dense_attributes(
    reader: BlockReader, heap_address: int, tree_address: int, wanted: frozenset[str] | None
) -> Mapping[str, Attribute]:
    """Read an object's attributes from dense storage: at least those `wanted`, or all for None."""
    heap, offset_width = _read_fractal_heap(reader, heap_address)
    # A text that changes but keeps its length, such as a date, leaves the tree as it was.
    records = reader.parse_once(("tree", tree_address), lambda: _read_records(reader, tree_address))
    if wanted is not None:
        records = _records_named(records, wanted)
    attributes, has_huge = _attributes_in(heap, records, offset_width)
    if not has_huge:
        return attributes
    huge = [parse_attribute(message) for message in _read_huge_objects(reader, heap_address)]
    return attributes | dict(huge)


def global_heap(reader: BlockReader, address: int) -> Mapping[int, bytes]:
    """Read the objects of a global heap, by their index."""
    prefix = reader.read(address, _GLOBAL_PREFIX_BYTES, GLOBAL_HEAP_SIGNATURE)
    return global_objects(reader.read(address, global_heap_bytes(prefix)))


def global_heap_bytes(start: bytes) -> int:
    """Read the size of a global heap from its first bytes."""
    return read_uint(start, _GLOBAL_SIZE_AT)


def _read_fractal_heap(reader: BlockReader, address: int) -> tuple[bytes, int]:
    """Return a heap's blocks end to end, and the width in bytes of an offset into them."""
    header = reader.read_checked(address, _HEAP_HEADER.size, b"FRHP\0")
    has_filters, columns, first_size, largest_size, offset_bits, root, rows = _HEAP_HEADER.unpack(
        header
    )
    offset_width = (offset_bits + 7) // 8
    prefix_bytes = _BLOCK_OFFSET_AT + offset_width
    block_count = rows * columns
    # Rows of blocks that would be larger than the largest hold further tables instead.
    has_nested_tables = first_size << max(rows - 2, 0) > largest_size
    if has_filters or block_count > MOST_BLOCKS or has_nested_tables:
        raise Unusual

    addresses = [root]
    if rows:
        table = reader.read_checked(root, prefix_bytes + 8 * block_count, b"FHIB\0")
        addresses = list(struct.unpack_from(f"<{block_count}Q", table, prefix_bytes))
    while addresses[-1] == NO_ADDRESS:
        addresses.pop()

    blocks = []
    for position, block_address in enumerate(addresses):
        row = position // columns
        size = first_size << max(row - 1, 0)
        if size > MOST_BYTES:
            raise Unusual
        if block_address == NO_ADDRESS:
            blocks.append(bytes(size))  # Offsets count the blocks that were never written, too.
        else:
            blocks.append(reader.read_heap_block(block_address, size, prefix_bytes))
    return b"".join(blocks), offset_width


def _read_huge_objects(reader: BlockReader, heap_address: int) -> list[bytes]:
    """Read a heap's objects of over 4 kB, such as a long history. They lie outside its blocks."""
    header = reader.read(heap_address, _HUGE_TREE_ADDRESS_AT + 8)
    records = _read_records(reader, read_uint(header, _HUGE_TREE_ADDRESS_AT))
    return [reader.read(address, length) for address, length in _HUGE_RECORD.iter_unpack(records)]


def _read_records(reader: BlockReader, tree_address: int) -> bytes:
    """Return all the records of a version 2 B-tree of one or two levels, end to end."""
    header = reader.read_checked(tree_address, _TREE_HEADER.size, b"BTHD")
    node_size, record_size, depth, root, root_count = _TREE_HEADER.unpack(header)
    records_end = _RECORDS_AT + root_count * record_size
    if depth == 0:
        return reader.read_checked(root, records_end, b"BTLF")[_RECORDS_AT:]
    # Deeper trees and larger nodes have wider pointers than `_LEAF_POINTER`.
    if depth > 1 or node_size > _MOST_RECORDS_IN_ONE_BYTE * record_size:
        raise Unusual
    pointers_bytes = _LEAF_POINTER.size * (root_count + 1)
    node = reader.read_checked(root, records_end + pointers_bytes, b"BTIN")
    records = [node[_RECORDS_AT:records_end]]
    for address, count in _LEAF_POINTER.iter_unpack(node[records_end:]):
        leaf = reader.read_checked(address, _RECORDS_AT + count * record_size, b"BTLF")
        records.append(leaf[_RECORDS_AT:])
    return b"".join(records)


# The next four are remembered, since the granules of a collection hold mostly the same bytes.
@lru_cache(maxsize=16)
def _links_in(heap: bytes, records: bytes, offset_width: int) -> dict[str, int]:
    links = {}
    for (heap_id,) in _LINK_RECORD.iter_unpack(records):
        name, address = parse_link(_managed_object(heap, heap_id, offset_width))
        links[name] = address
    return links


@lru_cache(maxsize=256)
def _records_named(records: bytes, names: frozenset[str]) -> bytes:
    """Keep the records of the attributes with these names, known by their hashes."""
    hashes = {checksum.lookup3(name.encode()) for name in names}
    size = _ATTRIBUTE_RECORD.size
    separate = [records[at : at + size] for at in range(0, len(records), size)]
    return b"".join(each for each in separate if read_uint(each, _NAME_HASH_AT, 4) in hashes)


@lru_cache(maxsize=256)
def _attributes_in(
    heap: bytes, records: bytes, offset_width: int
) -> tuple[dict[str, Attribute], bool]:
    """Return the attributes in the heap's blocks, and whether there are huge ones as well."""
    attributes = {}
    has_huge = False
    for heap_id, flags in _ATTRIBUTE_RECORD.iter_unpack(records):
        if flags & IS_SHARED:
            raise Unusual
        if heap_id[0] == _HUGE_ID:
            has_huge = True
        else:
            name, attribute = parse_attribute(_managed_object(heap, heap_id, offset_width))
            attributes[name] = attribute
    return attributes, has_huge


@lru_cache(maxsize=16)
def global_objects(heap: bytes) -> dict[int, bytes]:
    """Split a global heap into its objects. Their sizes must add up, as it has no checksum."""
    objects = {}
    at = _GLOBAL_PREFIX_BYTES
    while at + _GLOBAL_PREFIX_BYTES <= len(heap):
        index = read_uint(heap, at, 2)
        size = read_uint(heap, at + _GLOBAL_SIZE_AT)
        if index == 0:  # The rest is free space, whose size includes its prefix.
            if at + size != len(heap):
                raise Unusual
            break
        start = at + _GLOBAL_PREFIX_BYTES
        objects[index] = heap[start : start + size]
        at = start + padded_length(size)
    if at > len(heap):
        raise Unusual
    return objects


def _managed_object(heap: bytes, heap_id: bytes, offset_width: int) -> bytes:
    """Cut an object out of a heap's blocks. Its ID holds a type, an offset and a length."""
    if heap_id[0] != _MANAGED_ID:
        raise Unusual
    # One conversion gives both numbers: the offset is in the low bytes.
    length, offset = divmod(int.from_bytes(heap_id[1:], "little"), 1 << 8 * offset_width)
    return heap[offset : offset + length]
