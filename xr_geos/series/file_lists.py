"""Turns what a user passes as granules into a list of single files.

That may be a path, a glob, a folder, a URL, a file object, a text file of links, a result of
`earthaccess.search_data`, or a list of any of these.
"""

import glob
import os
from collections.abc import Iterable
from typing import Any

from xr_geos.errors import BadRequestError, MissingGranuleError
from xr_geos.series.folders import LocalLister, hidden_granules_error, may_be_data, walk
from xr_geos.sources.access import Access
from xr_geos.sources.bad_files import HEAD_BYTES, is_link_list, text_of
from xr_geos.sources.locations import file_name, is_url, locate

_DATA_SUFFIXES = (".nc", ".nc4", ".hdf")
_DOCUMENT_SUFFIXES = (".pdf", ".xml", ".txt", ".html", ".dmrpp", ".md5")


def list_files(granules: Any, access: Access) -> list[Any]:
    """Return the paths, URLs and file objects that `granules` stands for, each once."""
    is_path = isinstance(granules, str | bytes | os.PathLike)
    if is_path or hasattr(granules, "read") or _is_search_result(granules):
        granules = [granules]
    elif not isinstance(granules, Iterable):
        raise BadRequestError(f"{granules!r} is not a glob, a folder or a list of files.")

    files = {}
    for item in granules:
        for file in _files_of(item, access):
            # File objects and bytes have no name by which to tell repeats.
            files[file if isinstance(file, str) else id(file)] = file
    if not files:
        raise BadRequestError("The list of granules is empty.")
    return list(files.values())


def _is_search_result(item: Any) -> bool:
    return hasattr(item, "data_links")


def _files_of(item: Any, access: Access) -> list[Any]:
    """Return the files that one item of the user's list stands for."""
    if _is_search_result(item):
        return [_link_of_search_result(item)]
    if not isinstance(item, str | os.PathLike):
        return [item]
    if isinstance(item, str) and is_url(item):
        return _files_at_url(item, access)

    path = locate(item).name
    if os.path.isfile(path):
        return _links_in(path) or [path]
    if os.path.isdir(path):
        lister = LocalLister()
        matches = list(walk(path, lister))
        lister.require_all_read()
    else:
        matches = _matching_files(path)
    return _sorted_matches(matches, path)


def _link_of_search_result(result: Any) -> str:
    links: list[str] = [link for link in result.data_links() if _is_data_link(link)]
    if not links:
        raise BadRequestError(
            "A result of the search has no link to a data file.", advice=["Leave it out."]
        )
    return links[0]


def _files_at_url(url: str, access: Access) -> list[str]:
    # Web and OPeNDAP servers cannot be listed, so there a star is part of the address.
    is_glob = "*" in url and not url.startswith(("http", "dap"))
    if not is_glob:
        url = url.strip()
        return [url] if _is_data_link(url) else []
    from xr_geos.sources.filesystems import matching_urls

    wildcard = locate(url).name
    matches = list(filter(may_be_data, matching_urls(wildcard, access)))
    return _sorted_matches(matches, wildcard)


def _sorted_matches(matches: list[str], path: str) -> list[str]:
    if not matches:
        raise MissingGranuleError(f"No file matches {path}.", advice=["Check the path."])
    return sorted(matches)


def _matching_files(wildcard: str) -> list[str]:
    """Expand a glob, but refuse the closed folders and bad links that `glob` would pass over."""
    parents = os.path.dirname(wildcard)
    while glob.has_magic(parents):
        for folder in glob.glob(parents, recursive=True):
            if may_be_data(folder) and not os.path.isfile(folder):
                _require_listable(folder)
        parents = os.path.dirname(parents)
    matches = glob.glob(wildcard, recursive=True)
    return [path for path in matches if may_be_data(path) and not os.path.isdir(path)]


def _require_listable(folder: str) -> None:
    try:
        os.scandir(folder).close()
    except OSError as error:
        raise hidden_granules_error(folder, str(error.strerror)) from None


def _links_in(path: str) -> list[str]:
    """Return the data files in a list of links, as GES DISC hands out; none for any other file."""
    text = _text_of_link_list(path)
    if text is None:
        return []
    lines = [line.strip() for line in text.splitlines()]
    links = [line for line in lines if line and not line.startswith("#")]
    for number, link in enumerate(links, start=1):
        if not is_url(link):
            raise BadRequestError(
                f"Link {number} of {path} is not an address.", advice=["Remove it."]
            )
    data_links = list(filter(_is_data_link, links))
    if not data_links:
        raise BadRequestError(f"{path} is a list of links, but none is to a data file.")
    return data_links


def _text_of_link_list(path: str) -> str | None:
    # Going by the name saves opening each of thousands of granules.
    if path.lower().endswith(_DATA_SUFFIXES):
        return None
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
            return text_of(head + file.read()) if is_link_list(head) else None
    except OSError:
        # The fault is reported when the file is opened as a granule.
        return None


def _is_data_link(url: str) -> bool:
    """Whether a link is to data. Lists of links start with a README, and may name sidecars."""
    name = file_name(url).lower()
    return not name.endswith(_DOCUMENT_SUFFIXES) and "readme" not in name
