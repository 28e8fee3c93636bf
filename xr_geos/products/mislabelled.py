"""Fields that hold something other than GMAO's descriptions of them say."""

from functools import cache
from typing import Any, NamedTuple

from xr_geos.common.names import folded
from xr_geos.products.tables import read_table


class Mislabel(NamedTuple):
    """A row of mislabelled.tsv."""

    #: The CF name that the description suggests.
    false_standard_name: str
    #: What the field is, in a few words.
    holds: str
    comment: str


def find_mislabel(name: str) -> Mislabel | None:
    """Return what is wrong with the description of the field `name`, if anything is."""
    return _mislabels().get(folded(name))


def correct_label(name: str, attrs: dict[str, Any]) -> None:
    """Take a false CF name out of a field's attributes, and add a comment on what it holds."""
    mislabel = find_mislabel(name)
    if mislabel is None:
        return
    if attrs.get("standard_name") == mislabel.false_standard_name:
        del attrs["standard_name"]
    comment = str(attrs.get("comment", ""))
    # A file that was decoded before, and saved, has it already.
    if mislabel.comment not in comment:
        attrs["comment"] = f"{comment} {mislabel.comment}".strip()


@cache
def _mislabels() -> dict[str, Mislabel]:
    return {
        folded(row["variable"]): Mislabel(row["false_standard_name"], row["holds"], row["comment"])
        for row in read_table("mislabelled")
    }
