"""Finds a store of one's own, and reads the `zarr.json` at its root. This needs no zarr-python."""

import json
import os
from dataclasses import dataclass
from typing import Any

from xr_geos.errors import GeosError
from xr_geos.sources.access import Access
from xr_geos.sources.locations import is_url
from xr_geos.time_major.store_record import Record, damage_error

METADATA_FILE = "zarr.json"
#: What the `zarr.json` of one array holds.
ArrayMetadata = dict[str, Any]


@dataclass(frozen=True)
class StoreRoot:
    """All that is published of a store. It is one file, so it changes in one step."""

    record: Record
    arrays: dict[str, ArrayMetadata]
    #: The attributes for readers that know nothing of the record, such as a title.
    attrs: dict[str, Any]

    def as_json(self) -> dict[str, Any]:
        consolidated = {"kind": "inline", "must_understand": False, "metadata": self.arrays}
        return {
            "zarr_format": 3,
            "node_type": "group",
            "attributes": self.attrs | self.record.as_attrs(),
            "consolidated_metadata": consolidated,
        }


def is_zarr_store(root: str, access: Access) -> bool:
    """Tell whether a root is a Zarr store, rather than a folder of granules."""
    if not is_url(root):
        return os.path.isfile(os.path.join(root, METADATA_FILE))
    # Imported here, so that reading a folder does not load the code for networks.
    from xr_geos.sources.filesystems import can_be_listed

    if root.partition("?")[0].rstrip("/").endswith(".zarr"):
        return fetch_root_file(root, access) is not None
    # An archive on the web is not troubled with a request for a file that it will not have.
    if not can_be_listed(root):
        return False
    try:
        return fetch_root_file(root, access) is not None
    except GeosError:
        return False  # The search for granules will explain the fault.


def read_root(address: str, access: Access) -> StoreRoot | None:
    """Read a store's root. Return None if there is none, or if `build_store` did not write it."""
    stored = fetch_root_file(address, access)
    if stored is None:
        return None
    try:
        document = json.loads(stored)
        attrs = document.get("attributes", {})
    except (ValueError, AttributeError):
        raise damage_error(address, f"its {METADATA_FILE} cannot be parsed") from None
    record = Record.from_attrs(attrs, address)
    if record is None:
        return None

    arrays = (document.get("consolidated_metadata") or {}).get("metadata", {})
    for holding in record.holdings:
        for name in (*holding.arrays.values(), "time", "lat", "lon"):
            if record.step_count and name not in arrays:
                raise damage_error(address, f"its {METADATA_FILE} does not describe {name}")
    return StoreRoot(record, arrays, attrs)


def fetch_root_file(address: str, access: Access) -> bytes | None:
    from xr_geos.time_major.zarr_chunks import fetch_if_present

    path, question_mark, query = address.partition("?") if is_url(address) else (address, "", "")
    return fetch_if_present(f"{path.rstrip('/')}/{METADATA_FILE}{question_mark}{query}", access)
