"""Lists of names, for messages."""

from collections.abc import Sequence


def listing(names: Sequence[str], conjunction: str = "and", most: int = 12) -> str:
    """Join one or more names as "a, b and c". Those past `most` are only counted."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last
