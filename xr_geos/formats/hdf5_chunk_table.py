"""Lists the chunks of an HDF5 dataset.

netCDF keeps them in a version 1 B-tree. h5py builds Python objects for every entry, which takes as
long as decoding a point's series does, so that one kind of table is read here with numpy. Any other
goes through h5py. Sections refer to the HDF5 File Format Specification, version 3.
"""

import itertools
from typing import Any, BinaryIO

import numpy as np
from h5py import h5s

from xr_geos.formats.raw import Array
from xr_geos.formats.sources import read_exactly

_NODE_HEADER_BYTES = 24
#: The entries in a full node, unless a file chooses otherwise. netCDF never does.
_NODE_ENTRIES = 64
_LAYOUT_MESSAGE = 8
_NO_ADDRESS = 2**64 - 1
_HEADER_GUESS_BYTES = 1024


def entry_type(rank: int) -> np.dtype[Any]:
    """A key and the address that follows it (III.A.1). A corner has one more axis, always zero."""
    corner = ("corner", "<i8", (rank + 1,))
    return np.dtype([("size", "<u4"), ("skipped_filters", "<u4"), corner, ("offset", "<i8")])


def list_chunks(file: BinaryIO, address: int, dataset: Any, rank: int) -> Array | None:
    """Every stored chunk, as records of `entry_type`; None if they cannot be listed truly.

    `address` is that of the dataset's header, which the library has opened, and so checked.
    """
    root = _tree_address(file, address, rank)
    entries = None if root is None else _walk(file, root, rank)
    return _ask_library(dataset, rank) if entries is None else entries


def _tree_address(file: BinaryIO, address: int, rank: int) -> int | None:
    """From the layout message (IV.A.2.i), if it is in the first block of a version 2 header."""
    header = read_exactly(file, address, _HEADER_GUESS_BYTES)
    if not header.startswith(b"OHDR\x02"):
        return None
    flags = header[5]
    at = 6 + 16 * bool(flags & 0x20) + 4 * bool(flags & 0x10)
    width = 1 << (flags & 3)
    end = min(at + width + int.from_bytes(header[at : at + width], "little"), len(header))
    at += width
    prefix = 6 if flags & 4 else 4
    while at + prefix <= end:
        kind, length = header[at], int.from_bytes(header[at + 1 : at + 3], "little")
        body = header[at + prefix : min(at + prefix + length, end)]
        if kind == _LAYOUT_MESSAGE:
            # Version 3, chunked, and of the length that eight-byte addresses give it.
            is_usual = body[:3] == bytes([3, 2, rank + 1]) and len(body) == 11 + 4 * (rank + 1)
            return int.from_bytes(body[3:11], "little") if is_usual else None
        at += prefix + length
    return None


def _walk(file: BinaryIO, root: int, rank: int) -> Array | None:
    entry = entry_type(rank)
    if root == _NO_ADDRESS:
        return np.empty(0, entry)
    node_bytes = _NODE_HEADER_BYTES + (_NODE_ENTRIES + 1) * entry.itemsize - 8
    addresses, level = [root], None
    while True:
        nodes = [read_exactly(file, address, node_bytes) for address in addresses]
        level = nodes[0][5:6] if level is None else bytes([level[0] - 1])
        counts = [int.from_bytes(node[6:8], "little") for node in nodes]
        if not all(len(n) == node_bytes and n.startswith(b"TREE\x01" + level) for n in nodes):
            raise ValueError("a node of a chunk table is garbled")
        if max(counts) > _NODE_ENTRIES:
            return None
        used = (
            n[_NODE_HEADER_BYTES:][: c * entry.itemsize] for n, c in zip(nodes, counts, strict=True)
        )
        entries = np.frombuffer(b"".join(used), entry)
        if level == b"\0":
            return entries
        addresses = entries["offset"].tolist()
        if not addresses or min(addresses) <= 0 or len(set(addresses)) < len(addresses):
            raise ValueError("a node of a chunk table is garbled")


def _ask_library(dataset: Any, rank: int) -> Array | None:
    # Some HDF5 versions give the wrong corners when the one unlimited axis is not the first.
    maximum = dataset.get_space().get_simple_extent_dims(True)
    if maximum.count(h5s.UNLIMITED) == 1 and maximum[0] != h5s.UNLIMITED:
        return None
    stored: list[Any] = []
    dataset.chunk_iter(stored.append)
    entries = np.zeros(len(stored), entry_type(rank))
    if stored:
        corners, entries["skipped_filters"], entries["offset"], entries["size"] = zip(
            *stored, strict=True
        )
        flat = np.fromiter(itertools.chain.from_iterable(corners), np.int64, len(stored) * rank)
        entries["corner"][:, :rank] = flat.reshape(-1, rank)
    return entries
