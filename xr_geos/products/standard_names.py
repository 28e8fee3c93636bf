"""True CF standard names for GMAO's descriptions."""

import re
from functools import cache
from typing import NamedTuple

from xr_geos.products.tables import FOLDER, read_table

_MODIFIERS = ("", "detection_minimum", "number_of_observations", "standard_error", "status_flag")
# Monthly files hold these moments beside the means, and a moment is not the quantity itself.
_MOMENT_PREFIXES = ("VAR_", "COV_")


class _Rule(NamedTuple):
    standard_name: str
    units: frozenset[str]
    variables: frozenset[str]


def standard_name_for(long_name: str, units: str, variable: str) -> str | None:
    """The CF name of the field that GMAO describes so, or None if there is no sure one.

    `units` is in the clean spelling, or empty where the file has none.
    """
    name = variable.upper()
    if name.startswith(_MOMENT_PREFIXES):
        return None
    for rule in _rules().get(_wording(long_name), ()):
        if units in rule.units and (not rule.variables or name in rule.variables):
            return rule.standard_name
    return None


def is_cf_standard_name(name: str) -> bool:
    """Whether CF has this name. That does not make it true of a field.

    GMAO copies `long_name` into `standard_name`, so a name that merely repeats the description
    proves nothing: ask `standard_name_for`.
    """
    base, _, modifier = name.partition(" ")
    return modifier.strip() in _MODIFIERS and (base in _mapped_names() or base in _cf_names())


def _wording(text: str) -> str:
    """The text without what varies between files: case, punctuation, levels and tracer tags."""
    words = re.findall(r"[a-z0-9#]+", text.lower())
    if words[-1:] == ["ensemble"]:
        words.pop()
    return " ".join("#" if word.isdigit() else word for word in words)


@cache
def _rules() -> dict[str, list[_Rule]]:
    rules: dict[str, list[_Rule]] = {}
    for row in read_table("standard_names"):
        units = row["units"].split(" | ") + ([] if row["needs_units"] else [""])
        rule = _Rule(row["standard_name"], frozenset(units), frozenset(row["variables"].split()))
        for text in row["texts"].split(" | "):
            rules.setdefault(_wording(text), []).append(rule)
    return rules


@cache
def _mapped_names() -> frozenset[str]:
    return frozenset(rule.standard_name for rules in _rules().values() for rule in rules)


@cache
def _cf_names() -> frozenset[str]:
    # Not through read_table: this can be on the path of opening a file, and has 5,600 rows.
    lines = (FOLDER / "cf_names.tsv").read_text("utf-8").splitlines()
    return frozenset(lines[lines.index("name") + 1 :])
