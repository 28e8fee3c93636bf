"""How a user wants remote files to be reached: where to cache them, and fsspec's options."""

import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xr_geos.errors import BadRequestError

#: The storage options that cannot hold a credential. Only these are ever printed or pickled.
_PUBLIC_OPTIONS = frozenset(
    {
        "account_name",
        "anon",
        "client_kwargs",
        "endpoint_url",
        "host",
        "port",
        "profile",
        "project",
        "region_name",
        "requester_pays",
        "use_ssl",
        "verify",
    }
)
#: The storage options that hold a secret, by the `label` of their `Access`. They stay here.
_options: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class Access:
    """The cache folder and the storage options, held so that no secret is printed or pickled."""

    #: None is the default folder, which each machine finds for itself.
    cache_dir: str | None = None
    #: The public ones of the storage options, as JSON.
    public: str = "{}"
    #: Names the whole options in the process that was given them, if some are secret.
    label: str | None = None

    @classmethod
    def of(cls, cache_dir: str | None, storage_options: "StorageOptions") -> "Access":
        """Make one from a user's arguments, and set any secret options aside."""
        if isinstance(storage_options, Access):
            return cls(cache_dir, storage_options.public, storage_options.label)
        if not isinstance(storage_options, Mapping | None):
            raise BadRequestError('storage_options must be a dict, such as {"anon": True}.')
        options = dict(storage_options or {})
        public = _without_secrets(options)
        label = None if public == options else _set_aside(options)
        return cls(cache_dir, json.dumps(public, sort_keys=True), label)

    @property
    def has_lost_secrets(self) -> bool:
        """Whether it has come from another process, without some of its options."""
        return self.label is not None and self.label not in _options

    def options(self) -> dict[str, Any]:
        """Return the options for fsspec: all of them here, the public ones in another process."""
        if self.label is not None and self.label in _options:
            return dict(_options[self.label])
        return dict(json.loads(self.public))


StorageOptions = Mapping[str, Any] | Access | None


def _set_aside(options: dict[str, Any]) -> str:
    """Keep `options` in this process, and return their label. Equal options share one."""
    for label, known in _options.items():
        if known == options:
            _options[label] = options
            return label
    label = secrets.token_hex(8)
    _options[label] = options
    return label


def _without_secrets(options: Mapping[str, Any]) -> dict[str, Any]:
    public: dict[str, Any] = {}
    for key, value in options.items():
        if key not in _PUBLIC_OPTIONS:
            continue
        if isinstance(value, Mapping):
            public[key] = _without_secrets(value)
        elif _cannot_hold_a_secret(value):
            public[key] = value
    return public


def _cannot_hold_a_secret(value: object) -> bool:
    if isinstance(value, str):
        # A URL may carry a login before "@", or a signature after "?".
        return "@" not in value and "?" not in value
    return isinstance(value, int | None)
