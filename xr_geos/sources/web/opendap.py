"""Tells OPeNDAP addresses from those of files, and asks such a server for a dataset."""

import re

from xr_geos.errors import BadRequestError
from xr_geos.products.registry import parse_name
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.traffic import Traffic
from xr_geos.sources.web.addresses import http_address
from xr_geos.sources.web.http import HttpTransport, usual_redirects
from xr_geos.sources.web.refusals import check_not_a_page

_SERVICE = re.compile(r"https?://(?:opendap\.|[^?]*/(?:opendap|dods|dodsC)/)", re.IGNORECASE)
# Hyrax sends a netCDF file for these, and that is read as a file.
_FILE_RESPONSE = re.compile(r"\.(?:dap|nc4?|hdf)\.nc4?(?:\?|$)")
_CLOUD_SERVICE = re.compile(r"/collections/[^/]+/granules/")
_NO_LIMIT = 2**62


def is_opendap(url: str) -> bool:
    """Whether `url` names a dataset on an OPeNDAP server, to judge by the address alone."""
    if url.startswith(("dap2://", "dap4://")):
        return True
    return bool(_SERVICE.match(url)) and not _FILE_RESPONSE.search(url)


class DapDataset:
    """A dataset on an OPeNDAP server. It has no bytes to read, only answers to ask for."""

    def __init__(self, url: str) -> None:
        if "?" in url:
            raise BadRequestError(
                f"{url} has a constraint.",
                advice=[
                    "Open the address without it and select with .sel or .isel: only what is "
                    "selected is fetched."
                ],
            )
        self.name = http_address(url)
        is_cloud = url.startswith("http") and bool(_CLOUD_SERVICE.search(url))
        self.is_dap4 = is_cloud or url.startswith("dap4://")
        #: A granule stays as it is, but an address such as ".latest" moves on to the next run.
        self.may_move = parse_name(url) is None
        #: Hyrax refuses bare brackets, and the GrADS server escaped ones. None until it is known.
        self.keeps_brackets: bool | None = None
        #: The most values that it is known to give at once, once it has refused more.
        self.most_values = _NO_LIMIT
        #: What has been fetched of it so far.
        self.traffic = Traffic()
        self._description: str | None = None
        self.describe()  # To find out now whether it is there.

    def describe(self) -> str:
        """Return the server's list of arrays and shapes; in DAP4, with their attributes."""
        text = self._description
        if text is None:
            suffix = ".dmr" if self.is_dap4 else ".dds"
            text = self.ask(suffix).decode("utf-8", "replace")
            self._description = text
        return text

    def ask(self, suffix: str, *, keeps_brackets: bool = False) -> bytes:
        """Fetch the answer at the dataset's address plus `suffix`, such as ".das"."""
        url = self.name + suffix
        answer = HttpTransport(url, keeps_brackets=keeps_brackets).get()
        self.traffic += Traffic(len(answer), 1 + usual_redirects(url))
        if b"<html" in answer[:256].lower():
            check_not_a_page(url, answer[:HEAD_BYTES])
        return answer

    def is_current(self) -> bool:
        """Return True: only the server could tell of a change, and it is not asked."""
        return True

    def shrink(self) -> None:
        """Drop the description. It can be 100 kB, and a series keeps thousands of datasets."""
        self._description = None

    def __getstate__(self) -> dict[str, object]:
        # Keeps dask graphs small, and their tokens the same before and after a read.
        unlearned = {"_description": None, "keeps_brackets": None, "most_values": _NO_LIMIT}
        return vars(self) | unlearned | {"traffic": Traffic()}
