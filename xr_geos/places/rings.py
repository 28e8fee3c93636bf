"""Settles what the rings of a polygon enclose on the globe. docs/places.md states the rule.

An edge whose ends are over 180 degrees of longitude apart is a long edge. A ring that has any can
be read in two ways: as it is drawn on a flat map, or with those edges going the short way round.

This module needs shapely, which is optional, so import it only when there are regions to read.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
import shapely

from xr_geos.common.arrays import Array
from xr_geos.errors import BadRequestError, warn

#: A geometry of shapely's, which has no type annotations.
Shape = Any

ROUNDING_DEGREES = 1e-6
#: An outline that is traced across the dateline takes steps of no more degrees than this.
_LONGEST_TRACED_STEP = 30
#: From this many degrees on, a long edge is more often meant to go the short way.
_LIKELY_JUMP = 300
#: And past this many, it nearly always is, unless the shape would then be a thin strip.
_SURE_JUMP = 350
#: A ring round the globe whose mean latitude is below this has no side that is clearly smaller.
_NEAR_EQUATOR = 1
_ADVICE = (
    "To leave no doubt, keep each edge under 180 degrees, and write 190 for -170 across the "
    "dateline."
)


class _Ring:
    """A ring's corners, and its two readings."""

    def __init__(self, outline: Any) -> None:
        corners = shapely.get_coordinates(outline)
        # A corner that is given twice would hide the edge beside it.
        is_new = np.append(True, np.diff(corners, axis=0).any(axis=1))
        self.lon, lat = corners[is_new].T
        self.lat = lat.clip(-90, 90)
        self.is_anticlockwise = bool(shapely.is_ccw(outline))
        self.steps = np.diff(self.lon)
        jumps = np.abs(self.steps)
        # An edge along a pole has no length, so it goes neither way.
        self.is_along_pole = np.abs(lat[1:] + lat[:-1]) >= 180 - ROUNDING_DEGREES
        self.is_long = (jumps > 180) & (jumps <= 360 + ROUNDING_DEGREES) & ~self.is_along_pole
        #: The degrees between the ends of the shortest long edge.
        self.jump = float(jumps[self.is_long].min(initial=360))

        turns = self.is_long * np.sign(self.steps)
        if self.is_along_pole.any():
            turns[self.is_along_pole.argmax()] = -turns.sum()
        #: The longitudes, carried on across the dateline.
        self.short_way_lon = self.lon - 360 * np.cumsum(np.append(0, turns))
        self.goes_round_globe = bool(turns.sum())

    def as_drawn(self) -> Shape:
        return _polygon(self.lon, self.lat)

    def the_short_way(self, pole: float | None) -> Shape:
        """Return the other reading. Round the globe it holds `pole`, or else the nearer one."""
        lon = self.short_way_lon
        if not self.goes_round_globe:
            return _polygon(lon, self.lat)
        if pole is None:
            pole = np.copysign(90, self.mean_latitude())
        # Cut the ring where it is nearest the pole, so that the way there crosses no part of it.
        cut = np.argmax(self.lat * pole)
        turn = lon[-1] - lon[0]
        lon = np.concatenate([lon[cut:-1], lon[: cut + 1] + turn, [lon[cut] + turn, lon[cut]]])
        lat = np.concatenate([self.lat[cut:-1], self.lat[: cut + 1], [pole, pole]])
        return _polygon(lon, lat)

    def mean_latitude(self) -> float:
        """Return the parallel that divides the globe as this ring, which goes round it, does."""
        sines = np.sin(np.radians((self.lat[1:] + self.lat[:-1]) / 2))
        mean_sine = np.average(sines, weights=np.diff(self.short_way_lon))
        return float(np.degrees(np.arcsin(np.clip(mean_sine, -1, 1))))

    def is_strip(self) -> bool:
        """Tell whether the short way gives a thin strip, such as a wide box leaves uncovered."""
        return bool(np.ptp(self.lat) > 2 * np.ptp(self.short_way_lon))

    def is_spread_round_globe(self) -> bool:
        """Tell whether the corners circle a pole, with the long edge no wider than another."""
        widest_other = np.abs(self.steps[~self.is_long]).max(initial=0)
        return self.goes_round_globe and bool(360 - self.jump <= widest_other)

    def ends_at_dateline(self) -> bool:
        return bool(np.abs(self.lon).max() == 180)

    def is_traced_across(self) -> bool:
        """Tell whether each long edge, the short way, is a small step on from the one beside it.

        That is so of a coast or a circle, and never of a box.
        """
        steps = np.diff(self.short_way_lon)
        is_small = np.abs(steps) <= _LONGEST_TRACED_STEP
        # The short way is against the way in which a long edge is drawn.
        heading = -np.sign(self.steps)
        neighbour_headings = np.sign(steps) * (is_small & ~self.is_long)
        if self.goes_round_globe:
            # A wide shape on one long base has steep sides, where a ring round a pole runs on.
            neighbour_headings *= np.abs(np.diff(self.lat)) <= np.abs(steps)
        follows_on = np.roll(neighbour_headings, 1) == heading
        leads_on = np.roll(neighbour_headings, -1) == heading
        return bool((is_small & (follows_on | leads_on))[self.is_long].all())


def inside_of(name: Hashable, polygon: Shape) -> Shape:
    """Return what the outer ring of a polygon in degrees encloses, less what its holes do."""
    outer = _Ring(polygon.exterior)
    holes = [_Ring(outline) for outline in polygon.interiors]
    pole = None
    if _outer_ring_goes_short_way(name, outer):
        if outer.goes_round_globe:
            pole = _enclosed_pole(name, outer, holes)
        whole = _valid(outer.the_short_way(pole))
    else:
        whole = _valid(outer.as_drawn())

    hole_shapes = []
    for hole in holes:
        if _hole_goes_short_way(name, hole, whole, pole):
            hole_shapes.append(hole.the_short_way(pole))
        else:
            hole_shapes.append(hole.as_drawn())
    return _without(whole, hole_shapes)


def inside_of_projected(polygon: Shape, pole: float | None) -> Shape:
    """Do the same for a polygon that came from a projection, and so has only short edges.

    `pole` is the latitude of a pole that its outer ring held there, if it held one.
    """
    outlines = [polygon.exterior, *polygon.interiors]
    whole, *holes = (_Ring(outline).the_short_way(pole) for outline in outlines)
    return _without(_valid(whole), holes)


def without_overlap(shape: Shape) -> Shape:
    """Fold a shape that spans over 360 degrees into one turn, so that no place counts twice."""
    west, _, east, _ = shape.bounds
    if east - west <= 360:
        return shape
    one_turn = shapely.box(west, -90, west + 360, 90)
    return only_polygons(shapely.intersection(_on_every_turn(shape), one_turn))


def only_polygons(shape: Shape) -> Shape:
    """Drop the lines and points that mending or cutting a shape leaves."""
    return shapely.MultiPolygon(polygons_in(shape))


def polygons_in(shape: Shape) -> list[Shape]:
    if hasattr(shape, "geoms"):
        return [polygon for member in shape.geoms for polygon in polygons_in(member)]
    if shape.geom_type == "Polygon" and not shape.is_empty:
        return [shape]
    return []


def _outer_ring_goes_short_way(name: Hashable, ring: _Ring) -> bool:
    plain_answer = _plainly_goes_short_way(ring)
    if plain_answer is not None:
        return plain_answer

    # GeoJSON and shapely.box go anticlockwise, and just one reading of a box does.
    if not ring.is_anticlockwise:
        if ring.goes_round_globe:
            raise _ambiguous(f"The region {name} may be as it is drawn, or may go round a pole.")
        if ring.jump < _LIKELY_JUMP or ring.is_strip():
            _warn_of_span(name, 360 - ring.jump)
        return True

    if ring.is_spread_round_globe():
        _warn_of_span(name, ring.jump)
        return False
    if ring.ends_at_dateline():  # It has no need to be written across it.
        return False
    # Shapefiles go clockwise, so an island from one is drawn as an anticlockwise band.
    if ring.jump > _SURE_JUMP and not ring.is_strip() and not ring.goes_round_globe:
        _warn_of_span(name, 360 - ring.jump)
        return True
    if ring.jump >= _LIKELY_JUMP:
        _warn_of_span(name, ring.jump)
    return False


def _hole_goes_short_way(name: Hashable, hole: _Ring, whole: Shape, pole: float | None) -> bool:
    plain_answer = _plainly_goes_short_way(hole)
    if plain_answer is not None:
        return plain_answer
    fits_as_drawn = _lies_within(hole.as_drawn(), whole)
    fits_short_way = _lies_within(hole.the_short_way(pole), whole)
    if fits_as_drawn != fits_short_way:
        return fits_short_way
    if hole.jump > _SURE_JUMP:
        return True
    # Holes are wound both ways, so a clockwise one is no sign of the dateline.
    if not hole.is_anticlockwise:
        raise _ambiguous(f"A hole in the region {name} may be wide, or may cross the dateline.")
    if hole.jump >= _LIKELY_JUMP:
        _warn_of_span(name, hole.jump)
    return False


def _plainly_goes_short_way(ring: _Ring) -> bool | None:
    """Choose a reading by the ring's shape alone, or return None if that leaves both open."""
    if not ring.is_long.any():
        return False
    is_valid_short_way = bool(ring.the_short_way(None).is_valid)
    if is_valid_short_way != ring.as_drawn().is_valid:
        return is_valid_short_way
    if ring.is_traced_across():
        return True
    if ring.jump >= 360 - ROUNDING_DEGREES:  # It runs from one side of the map to the other.
        return False
    return None


def _enclosed_pole(name: Hashable, outer: _Ring, holes: list[_Ring]) -> float:
    """Return the latitude of the pole inside an outer ring that goes round the globe."""
    latitude = outer.mean_latitude()
    for hole in holes:
        if hole.goes_round_globe and _plainly_goes_short_way(hole):
            # The region is the belt between the two rings.
            return float(np.copysign(90, hole.mean_latitude() - latitude))
    if abs(latitude) < _NEAR_EQUATOR:
        raise BadRequestError(
            f"The region {name} goes round the globe at the equator, so either side may be meant.",
            advice=["Add corners at the pole, as shapely.box(-180, 0, 180, 90) has."],
        )
    return float(np.copysign(90, latitude))


def _warn_of_span(name: Hashable, taken: float) -> None:
    warn(
        f"An edge of the region {name} is taken to span {taken:g} degrees of longitude, "
        f"not {360 - taken:g}.",
        advice=[_ADVICE],
    )


def _ambiguous(problem: str) -> BadRequestError:
    return BadRequestError(problem, advice=[_ADVICE])


def _polygon(lon: Array, lat: Array) -> Shape:
    if lon.size < 4:  # Too few corners to enclose anything.
        return shapely.Polygon()
    return shapely.Polygon(np.column_stack([lon, lat]))


def _valid(polygon: Shape) -> Shape:
    return only_polygons(shapely.make_valid(polygon))


def _lies_within(hole: Shape, whole: Shape) -> bool:
    outside = shapely.difference(_valid(hole), _on_every_turn(whole))
    return bool(outside.area < ROUNDING_DEGREES)


def _without(whole: Shape, holes: list[Shape]) -> Shape:
    if not holes:
        return whole
    # A hole may be written a whole turn away from its outer ring.
    all_holes = shapely.union_all([_valid(hole) for hole in holes])
    return shapely.difference(whole, _on_every_turn(all_holes))


def _on_every_turn(shape: Shape) -> Shape:
    """Join a shape with its copies one and two turns to the east and to the west."""
    return shapely.union_all([_shifted_east(shape, 360 * turns) for turns in range(-2, 3)])


def _shifted_east(shape: Shape, degrees: int) -> Shape:
    return shapely.transform(shape, lambda corners: corners + np.array([degrees, 0]))
