"""Finds a variable's name in any letter case. GrADS, for one, serves T2M as t2m."""

from collections.abc import Collection, Hashable
from typing import TypeVar, cast

from xr_geos.errors import UnknownNameError

Name = TypeVar("Name", bound=Hashable)


def folded(name: object) -> str:
    """Return the spelling under which names that differ only in letter case are equal."""
    return str(name).casefold()


def find_name(available: Collection[Name], *wanted: str) -> Name | None:
    """Return the first of `wanted` that is available, as `available` spells it.

    An exact spelling wins over one in another letter case, so that `pm25` and `PM25` can both
    exist. A name that could mean either of two is refused.
    """
    for name in wanted:
        if name in available:
            return cast(Name, name)
        any_case = folded(name)
        matches = [each for each in available if folded(each) == any_case]
        if len(matches) > 1:
            raise UnknownNameError(
                f"{name!r} could mean any of {', '.join(map(str, matches))}.",
                advice=["Spell it exactly, or drop the variables that are not meant."],
            )
        if matches:
            return matches[0]
    return None
