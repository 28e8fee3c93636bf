"""True CF standard names for GMAO's descriptions."""

import re
from functools import cache
from typing import NamedTuple

from xr_geos.products.tables import FOLDER, read_table

#: What CF allows after a standard name.
_MODIFIERS = ("", "detection_minimum", "number_of_observations", "standard_error", "status_flag")
# Monthly files hold these moments beside the means, and a moment is not the quantity itself.
_MOMENT_PREFIXES = ("VAR_", "COV_")


class _NameRule(NamedTuple):
    """A CF name, and what else must be true of a field before its description earns it."""

    standard_name: str
    #: The field must have one of these units. "" allows a field that has none.
    units: frozenset[str]
    #: The field must have one of these names. If there are none, any name will do.
    variables: frozenset[str]


def standard_name_for(long_name: str, units: str, variable: str) -> str | None:
    """Return the CF name of the field that GMAO describes so, or None if there is no sure one.

    `units` is in the clean spelling, or empty where the file has none.
    """
    name = variable.upper()
    if name.startswith(_MOMENT_PREFIXES):
        return None
    for rule in _rules().get(_wording(long_name), ()):
        is_name_allowed = not rule.variables or name in rule.variables
        if is_name_allowed and units in rule.units:
            return rule.standard_name
    return None


def is_cf_standard_name(name: str) -> bool:
    """Whether CF has this name. That does not make it true of a field.

    GMAO copies `long_name` into `standard_name`, so a name that merely repeats the description
    proves nothing: ask `standard_name_for`.
    """
    base, _, modifier = name.partition(" ")
    if modifier.strip() not in _MODIFIERS:
        return False
    # Our own few names come first, so that an ordinary file never loads CF's long list.
    return base in _mapped_names() or base in _cf_names()


def _wording(text: str) -> str:
    """Drop what varies between files from a description: case, punctuation, levels and tags."""
    words = re.findall(r"[a-z0-9#]+", text.lower())
    if words[-1:] == ["ensemble"]:
        words.pop()
    return " ".join("#" if word.isdigit() else word for word in words)


@cache
def _rules() -> dict[str, list[_NameRule]]:
    """Return the rules of standard_names.tsv, by the `_wording` of each description."""
    rules: dict[str, list[_NameRule]] = {}
    for row in read_table("standard_names"):
        units = set(row["units"].split(" | "))
        if not row["needs_units"]:
            units.add("")
        variables = frozenset(row["variables"].split())
        rule = _NameRule(row["standard_name"], frozenset(units), variables)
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
