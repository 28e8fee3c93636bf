"""How a user wants remote files to be reached: where to cache them, and fsspec's options."""

import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from xr_geos.errors import BadRequestError

#: The options that cannot hold a credential. Only these are ever printed or pickled.
_PUBLIC = frozenset(
    {
        *("anon", "endpoint_url", "region_name", "requester_pays", "profile", "use_ssl", "verify"),
        *("project", "account_name", "host", "port", "client_kwargs"),
    }
)
#: The whole options of this process, by the `label` of their `Access`.
_options: dict[str, dict[str, Any]] = {}


@dataclass(frozen=True)
class Access:
    #: None is the default folder, which each machine finds for itself.
    cache_dir: str | None = None
    #: The public ones of the storage options, as JSON.
    public: str = "{}"
    #: Names the whole options in the process that was given them, if some are secret.
    label: str | None = None

    @classmethod
    def of(cls, cache_dir: str | None, storage_options: "StorageOptions") -> "Access":
        if isinstance(storage_options, Access):
            return cls(cache_dir, storage_options.public, storage_options.label)
        if not isinstance(storage_options, Mapping | None):
            raise BadRequestError('storage_options must be a dict, such as {"anon": True}.')
        options = dict(storage_options or {})
        public = _public_part(options)
        label = None
        if public != options:
            label = next((key for key, known in _options.items() if known == options), None)
            label = label or secrets.token_hex(8)
            _options[label] = options
        return cls(cache_dir, json.dumps(public, sort_keys=True), label)

    @property
    def has_lost_secrets(self) -> bool:
        """Whether it has come from another process, without some of its options."""
        return self.label is not None and self.label not in _options

    def options(self) -> dict[str, Any]:
        return dict(_options.get(self.label or "") or json.loads(self.public))


StorageOptions = Mapping[str, Any] | Access | None


def _public_part(options: Mapping[str, Any]) -> dict[str, Any]:
    def is_plain(value: object) -> bool:
        # A URL may carry a login or a signature.
        return isinstance(value, str | int | None) and not {"@", "?"} & set(str(value))

    return {
        key: _public_part(value) if isinstance(value, Mapping) else value
        for key, value in options.items()
        if key in _PUBLIC and (is_plain(value) or isinstance(value, Mapping))
    }
