"""S3 and every other kind of URL that fsspec knows."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple, TypeVar

import fsspec
from fsspec.asyn import sync

from xr_geos.common.extras import require
from xr_geos.errors import (
    Advice,
    BadRequestError,
    GeosError,
    LoginError,
    MissingDependencyError,
    MissingGranuleError,
)
from xr_geos.products.registry import parse_name
from xr_geos.sources.access import Access
from xr_geos.sources.s3_logins import earthdata_keys, is_earthdata_bucket, s3_login_options
from xr_geos.sources.web.addresses import redacted, restored, user_info
from xr_geos.sources.web.refusals import ROOT
from xr_geos.sources.web.transport import Reply, TransientFault, Transport, host_slot, with_retries

T = TypeVar("T")

#: A longer range is fetched in several requests.
_REQUEST_BYTES = 2**24
#: What the file systems call the thing that changes with a file, the most telling first.
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "created", "CRC")


class _FileState(NamedTuple):
    size: int
    version: str | None


class FsspecTransport:
    """Fetches ranges of one file through fsspec."""

    def __init__(self, url: str, access: Access) -> None:
        self.url = url
        self._access = access

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        state = self._state()
        end = state.size if stop is None else min(stop, state.size)

        def content() -> Iterator[bytes]:
            for offset in range(start, end, _REQUEST_BYTES):
                yield self._read(offset, min(offset + _REQUEST_BYTES, end), state)

        yield Reply(state.size, state.version, is_ranged=True, content=content())

    def _read(self, start: int, stop: int, expected: _FileState) -> bytes:
        def read(filesystem: Any, path: str) -> Any:
            return filesystem.cat_file(path, start=start, end=stop)

        data: bytes = _on_filesystem(self.url, self._access, read)
        # Not every file system can make a read depend on the version, so ask again.
        if self._state() != expected or len(data) != stop - start:
            raise TransientFault("it changed, or came short, while being read")
        return data

    def _state(self) -> _FileState:
        """Ask for the file's present size and version."""

        def fresh_info(filesystem: Any, path: str) -> Any:
            filesystem.invalidate_cache(path)
            return filesystem.info(path)

        info = _on_filesystem(self.url, self._access, fresh_info)
        if info["type"] == "directory":
            raise BadRequestError(
                f"{self.url} is a folder.", advice=["Pass it as root to open_collection."]
            )
        versions = [str(info[key]) for key in _VERSION_KEYS if info.get(key)]
        return _FileState(int(info["size"]), versions[0] if versions else None)


class S3Transport(FsspecTransport):
    """Makes one request for each range, since S3's answer has the file's size and version in it."""

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        try:
            state, first_data = self._get(start, stop)
        except MissingGranuleError:
            if not parse_name(self.url):
                with suppress(MissingGranuleError):
                    self._state()  # Raises a better error if it is a folder.
            raise
        end = min(stop or state.size, state.size)

        def content() -> Iterator[bytes]:
            yield first_data
            for offset in range(start + _REQUEST_BYTES, end, _REQUEST_BYTES):
                state_now, data = self._get(offset, stop)
                if state_now != state:
                    raise TransientFault("it changed while being read")
                yield data

        yield Reply(state.size, state.version, is_ranged=True, content=content())

    def _get(self, start: int, stop: int | None) -> tuple[_FileState, bytes]:
        """Fetch as much of a range as one request may hold."""
        end = start + _REQUEST_BYTES
        if stop:
            end = min(end, stop)

        def get(filesystem: Any, path: str) -> Any:
            return sync(filesystem.loop, _get_s3_range, filesystem, path, start, end)

        state, data = _on_filesystem(self.url, self._access, get)
        return state, data


async def _get_s3_range(
    filesystem: Any, path: str, start: int, stop: int
) -> tuple[_FileState, bytes]:
    bucket, key, version_id = filesystem.split_path(path)
    options = dict(filesystem.req_kw)
    if version_id:
        options["VersionId"] = version_id
    try:
        # s3fs has no public call that gives the bytes with their headers.
        answer = await filesystem._call_s3(
            "get_object", Bucket=bucket, Key=key, Range=f"bytes={start}-{stop - 1}", **options
        )
    except OSError as error:
        if "InvalidRange" not in str(error.__cause__):
            raise
        # The file ends before `start`: it is empty, or has shrunk.
        return _FileState(0, None), b""
    async with answer["Body"]:
        data = await answer["Body"].read()
    size = int(answer["ContentRange"].rpartition("/")[2])
    if len(data) != min(stop, size) - start:
        raise OSError("the answer came short")
    return _FileState(size, answer.get("ETag")), data


def transport_on_fsspec(url: str, access: Access) -> Transport:
    # A bare bucket has no key to ask S3 for.
    names_a_key = "/" in url.removeprefix("s3://").rstrip("/")
    if url.startswith("s3://") and names_a_key:
        return S3Transport(url, access)
    return FsspecTransport(url, access)


def requests_for_file(size: float) -> int:
    """Count the requests in which a whole file of that size is fetched."""
    return math.ceil(size / _REQUEST_BYTES)


def can_be_listed(url: str) -> bool:
    """Whether the folder at `url` can say what it holds. Web servers and NASA's bucket cannot."""
    return not url.lower().startswith(("http", "dap")) and not is_earthdata_bucket(url)


def list_folder(url: str, access: Access) -> tuple[list[str], list[str]]:
    """Return the URLs of a folder's subfolders, and those of its files."""

    def list_entries(filesystem: Any, path: str) -> list[dict[str, Any]]:
        filesystem.invalidate_cache(path)
        entries = filesystem.ls(path, detail=True)
        # Some file systems list the folder itself too.
        return [entry for entry in entries if entry["name"].strip("/") != path.strip("/")]

    # In a chained URL, such as zip://folder::file.zip, the path is in the first link.
    first_link, separator, other_links = url.partition("::")
    parent = first_link.removesuffix("/")
    folders = []
    files = []
    for entry in with_retries(url, lambda: _on_filesystem(url, access, list_entries)):
        name = entry["name"].rstrip("/").rpartition("/")[2]
        entry_url = f"{parent}/{name}{separator}{other_links}"
        if entry["type"] == "directory":
            folders.append(entry_url)
        else:
            files.append(entry_url)
    return folders, files


def matching_urls(pattern: str, access: Access) -> list[str]:
    """Return the URLs that match a glob."""
    _, separator, other_links = pattern.partition("::")

    def search(filesystem: Any, path: str) -> list[str]:
        filesystem.invalidate_cache()
        urls = [filesystem.unstrip_protocol(found) for found in filesystem.glob(path)]
        return [f"{url}{separator}{other_links}" for url in urls]

    return with_retries(pattern, lambda: _on_filesystem(pattern, access, search))


def _on_filesystem(url: str, access: Access, action: Callable[[Any, str], T]) -> T:
    """Run `action` on the URL's file system and path. The libraries' errors become ours."""
    scheme = url.partition(":")[0]
    failure: Exception
    try:
        filesystem, path = open_filesystem(url, access)
        # A bucket is no host, so all stores of one kind share a limit of connections.
        with host_slot(f"{scheme}://store"):
            return action(filesystem, path)
    except GeosError:
        raise
    except FileNotFoundError as error:
        if _hides_a_fault(error):
            failure = TransientFault("the server behind its file system failed")
        else:
            failure = MissingGranuleError(f"{url} does not exist.", advice=["Check the address."])
    except PermissionError:
        failure = _access_denied(url, access)
    except Exception as error:  # Each file system has errors of its own.
        failure = TransientFault(f"its file system raised {type(error).__name__}")
    # Raised out here so that the library's error, which may quote a secret, is not chained.
    raise failure


def _hides_a_fault(error: FileNotFoundError) -> bool:
    """Whether a network failed. fsspec's HTTP layer calls every failure a missing file."""
    cause = error.__cause__
    is_network = isinstance(cause, TimeoutError) or type(cause).__module__.startswith("aiohttp")
    return is_network and getattr(cause, "status", None) != 404


def open_filesystem(url: str, access: Access) -> tuple[Any, str]:
    """Return fsspec's file system for `url`, logged in, and the path within it."""
    user_options = access.options()
    login_options = {}
    if url.startswith("s3://"):
        require("s3fs", extra="s3", purpose="Reading from S3")
        login_options = s3_login_options(url, user_options)
    elif login := user_info(url):
        login_options = {"username": login.user, "password": login.password}
    options = login_options | user_options
    try:
        filesystem, path = fsspec.core.url_to_fs(restored(url), **options)
    except ImportError as error:
        raise MissingDependencyError(f"{url} needs another package: {error}") from None
    except ValueError as error:
        raise BadRequestError(f"{url} cannot be opened: {redacted(str(error))}") from None
    return filesystem, path


def _access_denied(url: str, access: Access) -> Exception:
    """Make the error for a store's refusal. Earthdata's keys are dropped if they may be stale."""
    if access.has_lost_secrets:
        advice = Advice(
            "The keys in storage_options are not sent to other processes: give these their own, "
            "as in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    elif not is_earthdata_bucket(url):
        advice = Advice("Check the login for that store.")
    elif earthdata_keys().discard_if_old():
        return TransientFault("the temporary S3 keys had lapsed")
    else:
        advice = Advice(
            "Earthdata's S3 keys work only inside the AWS region us-west-2; elsewhere leave ",
            ROOT,
            " out, to read over HTTPS.",
        )
    return LoginError(f"Access to {url} was denied.", advice=[advice])
