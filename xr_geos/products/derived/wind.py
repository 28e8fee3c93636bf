"""Wind speed and direction. There is an entry for any height, so they are made by functions."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from xr_geos.common.arrays import Array
from xr_geos.common.words import listing
from xr_geos.errors import BadRequestError
from xr_geos.products.derived.model import HUB_HEIGHT, Derived, Recipe
from xr_geos.products.derived.wind_profile import (
    at_hub,
    blows_from,
    log_law_direction,
    log_law_speed,
)

#: In metres. Winds are extrapolated no higher.
HIGHEST_WIND = 300

_STORED_HEIGHTS = (2, 10, 50)
#: The heights that searches and the docs list. `find_wind` makes the entry for any other.
_LISTED_HEIGHTS = (10, 50, 100, 2)
#: The heights for which the wind of the model's lowest layer, near 60 m, may stand in.
_LAYER_BOTTOM = 50
_LAYER_TOP = 75
_NAME = re.compile(r"wind_(?P<kind>speed|direction)_(?P<height>\d{1,6}(?:\.\d{1,3})?)m", re.ASCII)
_PROFILE_SOURCE = "The logarithmic wind profile. GMAO gives no formula of its own."


@dataclass(frozen=True, kw_only=True)
class _Kind:
    """What differs between the entries for speed and those for direction."""

    description: str
    units: str
    standard_name: str
    from_components: Callable[[Array, Array], Array]
    components_formula: str
    from_profile: Callable[..., Array]
    profile_formula: str
    #: How `profile_formula` spells a value at a stored height.
    profile_field: str
    similar: Mapping[str, str]


_KINDS = {
    "speed": _Kind(
        description="wind speed",
        units="m s-1",
        standard_name="wind_speed",
        from_components=np.hypot,
        components_formula="hypot({u}, {v})",
        from_profile=log_law_speed,
        profile_formula="max(0, {profile}), where S is hypot(U, V)",
        profile_field="S{}",
        similar={
            "SPEED": "a true mean of the speed in the lowest model layer, about 60 m up",
            "wind_speed_50m": "the speed at about 50 m",
        },
    ),
    "direction": _Kind(
        description="wind direction, from which it blows, clockwise from north",
        units="degree",
        standard_name="wind_from_direction",
        from_components=blows_from,
        components_formula="atan2(-{u}, -{v}) in degrees, modulo 360",
        from_profile=log_law_direction,
        profile_formula="atan2(-U, -V) in degrees, where U = {profile}, and V likewise",
        profile_field="U{}M",
        similar={"wind_direction_50m": "the direction at about 50 m"},
    ),
}
#: The kind of each wind whose height is an input.
HUB_WINDS = {f"wind_{kind}_hub": kind for kind in _KINDS}


def find_wind(name: str) -> Derived | None:
    """Return the entry for a name such as wind_speed_80m, or None if it is no such name."""
    match = _NAME.fullmatch(name)
    if match is None:
        return None
    height = float(match["height"])
    _require_within_reach(height, name)
    return _fixed_wind(name, _KINDS[match["kind"]], height)


def name_at_height(hub_wind: str, height: float) -> str:
    """Return the name of the variable that equals one of `HUB_WINDS` at one height, in metres."""
    to_millimetres = round(float(height), 3)
    _require_within_reach(to_millimetres, f"A hub height of {height:g} m")
    return f"wind_{HUB_WINDS[hub_wind]}_{to_millimetres:g}m"


def hub_wind_for(name: str, heights: Array) -> Derived:
    """Return one of `HUB_WINDS`, with the recipes that these heights need. NaN is no height."""
    known = heights[~np.isnan(heights)]
    if not known.size:
        return _hub_wind(name, lowest=HIGHEST_WIND)
    for height in (known.min(), known.max()):
        _require_within_reach(height, f"A hub height of {height:g} m")
    return _hub_wind(name, lowest=float(known.min()))


def _require_within_reach(height: float, subject: str) -> None:
    if not 0 < height <= HIGHEST_WIND:
        raise BadRequestError(
            f"{subject} is out of reach: winds are extrapolated from 10 and 50 m up to "
            f"{HIGHEST_WIND} m.",
            advice=["Higher up, use ds.geos.to_heights on the model's layers."],
        )


def _entry(name: str, kind: _Kind, height_text: str, recipes: list[Recipe]) -> Derived:
    return Derived(
        name=name,
        description=f"{height_text} {kind.description}",
        units=kind.units,
        standard_name=kind.standard_name,
        recipes=tuple(recipes),
        is_linear=False,
        similar=kind.similar,
    )


def _fixed_wind(name: str, kind: _Kind, height: float) -> Derived:
    if height in _STORED_HEIGHTS:
        recipes = [_stored_recipe(kind, height)]
    else:
        recipes = [_profile_recipe(kind, height, levels) for levels in _profile_levels(height)]
    entry = _entry(name, kind, f"{height:g}-meter", recipes)
    if _LAYER_BOTTOM <= height <= _LAYER_TOP:
        return replace(entry, layer_recipe=_layer_recipe(name, kind))
    return entry


def _hub_wind(name: str, lowest: float) -> Derived:
    kind = _KINDS[HUB_WINDS[name]]
    level_sets = [(2, 10, 50), (10, 50)] if lowest < 50 else [(10, 50)]
    recipes = [_hub_recipe(kind, lowest, levels) for levels in level_sets]
    return _entry(name, kind, "hub-height", recipes)


def _stored_recipe(kind: _Kind, height: float) -> Recipe:
    u, v = _component_names(height)
    return Recipe(
        inputs={u: "m s-1", v: "m s-1"},
        compute=kind.from_components,
        formula=kind.components_formula.format(u=u, v=v),
        source="The stored wind components",
        comment=f"The stored wind is {height:g} m above the displacement height, DISPH.",
    )


def _layer_recipe(name: str, kind: _Kind) -> Recipe:
    return Recipe(
        inputs={"U": "m s-1", "V": "m s-1"},
        compute=kind.from_components,
        formula=kind.components_formula.format(u="U", v="V"),
        source="The stored wind components",
        comment="Of the lowest model layer, and not adjusted to the height in its name.",
        description=f"{kind.description}, in the lowest model layer, about 60 m up",
        warning=f"The data lack a 50 m wind, so {name} is the lowest model layer's, about 60 m up.",
    )


def _profile_recipe(kind: _Kind, height: float, levels: tuple[int, ...]) -> Recipe:
    """Return a recipe for a height that is not stored, from the winds at `levels`."""
    profile = _profile_text(f"{height:g}", levels, kind.profile_field)
    return Recipe(
        inputs=_profile_inputs(levels),
        compute=partial(kind.from_profile, height, levels),
        formula=kind.profile_formula.format(profile=profile),
        source=_PROFILE_SOURCE,
        comment=_profile_comment(f"{height:g}", levels, is_low=height < 50),
        warning=_profile_warning(height, levels),
    )


def _hub_recipe(kind: _Kind, lowest: float, levels: tuple[int, ...]) -> Recipe:
    """Return a recipe for heights from `lowest` up, which are an input."""
    profile = _profile_text(HUB_HEIGHT, levels, kind.profile_field)
    comment = _profile_comment(HUB_HEIGHT, levels, is_low=lowest < 50)
    return Recipe(
        inputs={**_profile_inputs(levels), HUB_HEIGHT: "m"},
        compute=partial(at_hub, kind.from_components, kind.from_profile, levels),
        formula=kind.profile_formula.format(profile=profile),
        source=_PROFILE_SOURCE,
        comment=f"{comment} A hub at a stored wind's height gets that wind.",
        warning=_profile_warning(lowest, levels),
    )


def _profile_inputs(levels: tuple[int, ...]) -> dict[str, str]:
    components = [name for level in levels for name in _component_names(level)]
    return {**dict.fromkeys(components, "m s-1"), "DISPH": "m"}


def _profile_warning(height: float, levels: tuple[int, ...]) -> str:
    if height < levels[0] == 10:
        return (
            f"The data lack U2M and V2M, so the wind at {height:g} m is extrapolated down "
            "from 10 and 50 m, which is often far out."
        )
    return ""


def _profile_levels(height: float) -> list[tuple[int, ...]]:
    """Return the sets of stored heights from which a wind can be had, the best first."""
    if height < 10:
        return [(2, 10), (10, 50)]
    if height < 50:
        # Over forest, such a height can be less than 10 m above the displacement height.
        return [(2, 10, 50), (10, 50)]
    return [(10, 50)]


def _component_names(height: float) -> tuple[str, str]:
    return f"U{height:g}M", f"V{height:g}M"


def _profile_text(height: str, levels: tuple[int, ...], field: str) -> str:
    """Spell out the logarithmic profile. `field` spells a value at a level."""
    segments = []
    for lower, upper in pairwise(levels):
        below = field.format(lower)
        above = field.format(upper)
        weight = f"ln(({height} - DISPH) / {lower}) / ln({upper / lower:g})"
        segments.append(f"{below} + ({above} - {below}) {weight}")
    return f" if {height} - DISPH < 10, else ".join(segments)


def _profile_comment(height: str, levels: tuple[int, ...], *, is_low: bool) -> str:
    """Say what a wind's height is measured from, and where the wind is not known."""
    sources = listing([str(level) for level in levels])
    sentences = [f"From the stored winds at {sources} m, for {height} m above the ground."]
    if 50 in levels:
        sentences.append(
            "The stored 50 m wind is taken to be 50 m above the displacement height, DISPH, as in "
            "the model's code and like the 10 m wind; some users take it to be above the ground."
        )
    sentences.append(f"NaN where DISPH is {height} m or more.")
    if is_low:
        sentences.append(
            "Below the lowest stored wind, the direction is that wind's, and the speed is no "
            "higher than its, and is NaN where the profile has fallen below zero."
        )
    return " ".join(sentences)


ENTRIES = (
    *(
        _fixed_wind(f"wind_{word}_{height}m", kind, height)
        for word, kind in _KINDS.items()
        for height in _LISTED_HEIGHTS
    ),
    *(_hub_wind(name, lowest=HIGHEST_WIND) for name in HUB_WINDS),
)
