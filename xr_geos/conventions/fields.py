"""One variable of one granule, read as decoded values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xr_geos.conventions.missing import Unpacking
from xr_geos.formats.raw import Array, Key, Points, RawVariable


@dataclass(frozen=True)
class Field:
    raw: RawVariable
    dims: tuple[str, ...]
    unpacking: Unpacking | None
    #: A stored axis of length one that the decoded field does not have.
    dropped_axis: int | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(n for axis, n in enumerate(self.raw.shape) if axis != self.dropped_axis)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.unpacking.decoded if self.unpacking else self.raw.dtype

    def read(self, key: Key, out: Array) -> None:
        if (axis := self.dropped_axis) is not None:
            key, out = (*key[:axis], range(1), *key[axis:]), np.expand_dims(out, axis)
        plan = self.unpacking
        if plan is None:
            self.raw.storage.read(key, out)
        elif plan.stored.kind == "f" and not plan.is_scaled:
            self.raw.storage.read(key, out, plan.fills)
        else:
            stored = np.empty(out.shape, self.raw.dtype)
            self.raw.storage.read(key, stored)
            plan.apply(stored, out)

    def read_points(self, points: Points, out: Array) -> None:
        if (axis := self.dropped_axis) is not None:
            points = (*points[:axis], np.zeros(len(out), np.intp), *points[axis:])
        stored = np.empty(out.shape, self.raw.dtype)
        self.raw.storage.read_points(points, stored)
        if self.unpacking:
            self.unpacking.apply(stored, out)
        else:
            out[...] = stored
