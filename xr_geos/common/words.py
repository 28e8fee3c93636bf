"""Lists of names, counts and sizes, for messages."""

from collections.abc import Sequence

_SIZE_UNITS = ("B", "kB", "MB", "GB", "TB")


def listing(names: Sequence[str], conjunction: str = "and", most: int = 12) -> str:
    """Join one or more names as "a, b and c". Those past `most` are only counted."""
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    *others, last = names
    return f"{', '.join(others)} {conjunction} {last}" if others else last


def counted(count: int, noun: str) -> str:
    """Write "1 row" or "1,200 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def size_in_words(size: int) -> str:
    """Write a number of bytes in decimal units, such as "512 B" or "1.5 GB"."""
    digits = len(str(size))
    power = min((digits - 1) // 3, len(_SIZE_UNITS) - 1)
    if power == 0:
        return f"{size:.0f} B"
    return f"{size / 1000**power:.1f} {_SIZE_UNITS[power]}"
