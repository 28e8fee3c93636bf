"""S3 and every other kind of URL that fsspec knows."""

import datetime as dt
import itertools
import json
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar
from urllib.parse import urlsplit

import fsspec
from fsspec.asyn import sync

from xr_geos.common.extras import require
from xr_geos.errors import (
    BadRequestError,
    GeosError,
    LoginError,
    MissingDependencyError,
    MissingGranuleError,
    NetworkError,
)
from xr_geos.products.registry import parse_name
from xr_geos.sources.access import Access
from xr_geos.sources.web.addresses import redacted, restored, setting, user_info
from xr_geos.sources.web.http import HttpTransport
from xr_geos.sources.web.logins import EARTHDATA_HELP, check_not_a_page
from xr_geos.sources.web.transport import PassingFault, Reply, Transport, host_slots, with_retries

T = TypeVar("T")

_RENEW_BEFORE = dt.timedelta(minutes=5)
_REQUEST_BYTES = 2**24
_S3_LOGINS = frozenset({"anon", "key", "username", "profile", "session", "aws_access_key_id"})
_VERSION_KEYS = ("ETag", "etag", "generation", "mtime", "LastModified", "created", "CRC")


class FsspecTransport:
    def __init__(self, url: str, access: Access) -> None:
        self.url, self._access = url, access

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        def fetch(begin: int) -> bytes:
            end = min(begin + _REQUEST_BYTES, last)
            data: bytes = _call(
                self.url, self._access, lambda fs, path: fs.cat_file(path, start=begin, end=end)
            )
            # Not every file system can make a read depend on the version, so ask again.
            if self._describe() != (size, version) or len(data) != end - begin:
                raise PassingFault("it changed, or came short, while being read")
            return data

        size, version = self._describe()
        last = size if stop is None else min(stop, size)
        yield Reply(size, version, True, map(fetch, range(start, last, _REQUEST_BYTES)))

    def _describe(self) -> tuple[int, str | None]:
        def info(fs: Any, path: str) -> Any:
            fs.invalidate_cache(path)
            return fs.info(path)

        found = _call(self.url, self._access, info)
        if found["type"] == "directory":
            raise BadRequestError(f"{self.url} is a folder. Pass it as root to open_collection.")
        return int(found["size"]), next(
            (str(found[k]) for k in _VERSION_KEYS if found.get(k)), None
        )


class S3Transport(FsspecTransport):
    """One request for each range: S3's answer has the file's size and version in it."""

    @contextmanager
    def request(self, start: int, stop: int | None) -> Iterator[Reply]:
        def rest() -> Iterator[bytes]:
            for begin in range(start + _REQUEST_BYTES, min(stop or size, size), _REQUEST_BYTES):
                *described, data = self._get(begin, stop)
                if described != [size, version]:
                    raise PassingFault("it changed while being read")
                yield data

        try:
            size, version, first = self._get(start, stop)
        except MissingGranuleError:
            with suppress(MissingGranuleError):
                if not parse_name(self.url):
                    self._describe()  # Says so if it is a folder.
            raise
        yield Reply(size, version, True, itertools.chain([first], rest()))

    def _get(self, start: int, stop: int | None) -> tuple[int, str | None, bytes]:
        end = min(stop or 2**62, start + _REQUEST_BYTES)

        async def get(fs: Any, path: str) -> tuple[int, str | None, bytes]:
            bucket, key, version_id = fs.split_path(path)
            options = fs.req_kw | ({"VersionId": version_id} if version_id else {})
            try:
                # s3fs has no public call that gives the bytes with their headers.
                answer = await fs._call_s3(
                    "get_object",
                    Bucket=bucket,
                    Key=key,
                    Range=f"bytes={start}-{end - 1}",
                    **options,
                )
            except OSError as error:
                if "InvalidRange" not in str(error.__cause__):
                    raise
                return 0, None, b""  # The file ends before `start`: it is empty, or has shrunk.
            async with answer["Body"]:
                data = await answer["Body"].read()
            size = int(answer["ContentRange"].rpartition("/")[2])
            if len(data) != min(end, size) - start:
                raise OSError("the answer came short")
            return size, answer.get("ETag"), data

        size, version, data = _call(
            self.url, self._access, lambda fs, path: sync(fs.loop, get, fs, path)
        )
        return size, version, data


def transport_on_fsspec(url: str, access: Access) -> Transport:
    is_object = url.startswith("s3://") and "/" in url[5:].rstrip("/")
    return (S3Transport if is_object else FsspecTransport)(url, access)


def is_earthdata_bucket(url: str) -> bool:
    parts = urlsplit(url)
    return parts.scheme == "s3" and parts.netloc == setting("earthdata_s3_bucket")


def can_be_listed(url: str) -> bool:
    return not url.lower().startswith(("http", "dap")) and not is_earthdata_bucket(url)


def list_folder(url: str, access: Access) -> tuple[list[str], list[str]]:
    """The URLs of a folder's subfolders and files."""

    def entries(fs: Any, path: str) -> list[tuple[str, bool]]:
        fs.invalidate_cache(path)
        return [
            (entry["name"].rstrip("/").rpartition("/")[2], entry["type"] == "directory")
            for entry in fs.ls(path, detail=True)
            if entry["name"].strip("/") != path.strip("/")
        ]

    found = with_retries(url, lambda: _call(url, access, entries))
    # In a chained URL, such as zip://folder::file.zip, the path is in the first part.
    head, chain, rest = url.partition("::")
    base = head if head.endswith("/") else f"{head}/"
    folders, files = (
        [f"{base}{name}{chain}{rest}" for name, is_folder in found if is_folder == wanted]
        for wanted in (True, False)
    )
    return folders, files


def matching_urls(pattern: str, access: Access) -> list[str]:
    def search(fs: Any, path: str) -> list[str]:
        fs.invalidate_cache()
        _, chain, rest = pattern.partition("::")
        return [f"{fs.unstrip_protocol(found)}{chain}{rest}" for found in fs.glob(path)]

    return with_retries(pattern, lambda: _call(pattern, access, search))


def _call(url: str, access: Access, action: Callable[[Any, str], T]) -> T:
    """Run `action` on the URL's file system and path. The libraries' errors become ours."""
    failure: Exception
    try:
        filesystem, path = _filesystem(url, access)
        with host_slots(f"{url.partition(':')[0]}://store"):
            return action(filesystem, path)
    except GeosError:
        raise
    except FileNotFoundError as error:
        failure = MissingGranuleError(f"{url} does not exist. Check the address.")
        if _hides_a_fault(error):
            failure = PassingFault("the server behind its file system failed")
    except PermissionError:
        failure = _access_denied(url, access)
    except Exception as error:  # Each file system has errors of its own.
        failure = PassingFault(f"its file system raised {type(error).__name__}")
    raise failure


def _hides_a_fault(error: FileNotFoundError) -> bool:
    """fsspec's HTTP layer calls every failure a missing file."""
    cause = error.__cause__
    is_network = isinstance(cause, TimeoutError) or type(cause).__module__.startswith("aiohttp")
    return is_network and getattr(cause, "status", None) != 404


def _filesystem(url: str, access: Access) -> tuple[Any, str]:
    options, given = {}, access.options()
    if url.startswith("s3://"):
        require("s3fs", extra="s3", purpose="Reading from S3")
        says_who = not _S3_LOGINS.isdisjoint({*given, *(given.get("client_kwargs") or ())})
        if is_earthdata_bucket(url) and not says_who:
            options = _keys(os.getpid()).current()
        elif not says_who and not _has_aws_login(os.getpid(), os.environ.get("AWS_ACCESS_KEY_ID")):
            options = {"anon": True}
    elif login := user_info(url):
        options = {"username": login[0], "password": login[1]}
    try:
        filesystem, path = fsspec.core.url_to_fs(restored(url), **options | given)
    except ImportError as error:
        raise MissingDependencyError(f"{url} needs another package: {error}") from None
    except ValueError as error:
        raise BadRequestError(f"{url} cannot be opened: {redacted(str(error))}") from None
    return filesystem, path


@cache
def _has_aws_login(process: int, key: str | None) -> bool:
    import botocore.session

    configured = fsspec.config.conf.get("s3", {}).keys() & {
        "anon",
        "key",
        "profile",
        "client_kwargs",
    }
    return bool(configured or botocore.session.get_session().get_credentials())


def _access_denied(url: str, access: Access) -> Exception:
    if access.has_lost_secrets:
        return LoginError(
            f"Access to {url} was denied. The keys in storage_options are not sent to other "
            "processes: give these their own, as in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY."
        )
    if not is_earthdata_bucket(url):
        return LoginError(f"Access to {url} was denied. Check the login for that store.")
    if _keys(os.getpid()).discard_if_old():
        return PassingFault("the temporary S3 keys had lapsed")
    return LoginError(
        f"Access to {url} was denied. Earthdata's S3 keys work only inside the AWS region "
        "us-west-2; elsewhere leave root out, to read over HTTPS."
    )


class _TemporaryKeys:
    """Earthdata's S3 keys, which last an hour. Each process asks for its own."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._options: dict[str, Any] = {}
        self._issuer = ""
        self._issued = self._renew_at = dt.datetime.min.replace(tzinfo=dt.UTC)

    def current(self) -> dict[str, Any]:
        issuer = setting("earthdata_s3_keys_url") or ""
        with self._lock:
            if issuer != self._issuer or dt.datetime.now(dt.UTC) >= self._renew_at:
                self._renew(issuer)
            return self._options

    def discard_if_old(self) -> bool:
        """Whether renewing could cure a refusal: not if the keys were issued just now."""
        with self._lock:
            is_old = dt.datetime.now(dt.UTC) - self._issued > dt.timedelta(minutes=1)
            if is_old:
                self._issuer = ""
            return is_old

    def _renew(self, issuer: str) -> None:
        try:
            answer = HttpTransport(issuer).get()
        except MissingGranuleError:
            raise NetworkError(f"{issuer}, which issues S3 keys, was not found (404).") from None
        try:
            keys = json.loads(answer)
            expiry = dt.datetime.fromisoformat(keys["expiration"])
            options = {
                "key": keys["accessKeyId"],
                "secret": keys["secretAccessKey"],
                "token": keys["sessionToken"],
                "client_kwargs": {"region_name": "us-west-2"},
            }
        except (ValueError, KeyError, TypeError):
            options = {}
        if not options:
            check_not_a_page(issuer, answer if answer.lstrip()[:1] == b"<" else b"")
            raise LoginError(f"{issuer} issued no S3 keys. {EARTHDATA_HELP}")
        self._options, self._issuer, self._issued = options, issuer, dt.datetime.now(dt.UTC)
        self._renew_at = expiry.replace(tzinfo=expiry.tzinfo or dt.UTC) - _RENEW_BEFORE


@cache
def _keys(process: int) -> _TemporaryKeys:
    return _TemporaryKeys()
