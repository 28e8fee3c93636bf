"""A property that is worked out once.

Python 3.11's `functools.cached_property` holds one lock for all instances of a class. That makes
threads take turns over different granules, and a fork can leave it held for good.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class once(Generic[T]):
    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        # From now on the instance's own attribute hides this descriptor.
        value = vars(instance)[self._compute.__name__] = self._compute(instance)
        return value
