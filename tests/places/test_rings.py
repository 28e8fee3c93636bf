"""Each shape's area on the sphere is known in closed form, and is tried in both windings."""

import warnings

import geopandas
import numpy as np
import pytest
import shapely
from shapely import MultiPolygon, Polygon, box

from xr_geos import BadRequestError, GeosWarning
from xr_geos.places.regions import read_regions

SQRT3 = 3**0.5


def area(given):
    """In degrees of longitude times the sine of latitude, so that the globe has 720."""
    (shape,) = read_regions(given).shapes.values()
    fine = shapely.segmentize(shape, 0.5)
    return shapely.transform(fine, lambda xy: np.c_[xy[:, 0], np.sin(np.radians(xy[:, 1]))]).area


def rectangle(west, south, east, north):
    return list(box(west, south, east, north).exterior.coords)


def parallel(lat, start=-180, stop=180, step=10):
    return [(lon, lat) for lon in range(start, stop, step)]


def wrapped(corners):
    return [((lon + 180) % 360 - 180, lat) for lon, lat in corners]


def triangle_area(base, height):
    """Of a triangle that stands on the equator."""
    return base * (1 - np.cos(np.radians(height))) / np.radians(height)


FINE_BOX = wrapped(shapely.segmentize(box(165, 0, 195, 30), 4).exterior.coords)
# A cap to 60 N with a hook that comes back under its first corner.
HOOK = [(0, 0), (40, 0), (40, 60), *parallel(60, 50, 360), (380, 60), (380, 30), (360, 30)]
RINGS = {
    "band": (rectangle(-180, -30, 180, 30), 360),
    "band past both sides": (rectangle(-181, -30, 181, 30), 360),
    "band with one long edge": ([(180, -30), (-180, -30), *parallel(30, stop=181)], 360),
    "cap as a box": (rectangle(-180, 30, 180, 90), 180),
    "past the dateline": (rectangle(170, 0, 190, 30), 10),
    "traced across": (FINE_BOX, 15),
    "traced across, convex": (
        wrapped([(160, 0), (179, 0), (181, 0), (200, 0), (181, 30), (179, 30)]),
        1 + triangle_area(38, 30),
    ),
    "dateline given twice": (
        [(170, 0), (180, 0), (-180, 0), (-170, 0), (-170, 30), (-180, 30), (180, 30), (170, 30)],
        10,
    ),
    "north cap": (parallel(30), 180),
    "south cap from 0 to 360": (parallel(-30, 0, 361), 180),
    "coarse cap": (parallel(30, step=120), 180),
    "cap that ends where it began": (parallel(30, stop=181), 180),
    "cap closed along the pole": ([*parallel(-30, -170, 171), (170, -90), (-170, -90)], 170),
    "cap with a hook": (wrapped(HOOK), 360 - 180 * SQRT3 + 10 * SQRT3 + 10),
    "sector": ([*wrapped(parallel(30, 165, 196)), (-165, 90), (165, 90)], 15),
}


@pytest.mark.parametrize(("corners", "expected"), RINGS.values(), ids=RINGS)
def test_rings_that_mean_one_thing(corners, expected):
    for ring in (corners, corners[::-1], corners[2:] + corners[:2]):
        assert area(Polygon(ring)) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "expected", "warning"),
    [
        (box(-100, -30, 100, 30), 200, None),
        (box(-180, -30, 179.375, 30), 359.375, None),
        (box(-179, -30, 179, 30), 358, "span 358 degrees of longitude, not 2"),
        (box(-179, 30, 179, 90), 179, "span 358"),
        (box(170, 0, -170, 30), 10, None),
        (box(177, 0, -178, 3, ccw=False), 5 * np.sin(np.radians(3)), "span 5 "),
        (
            Polygon([(-179, 0), (179, 0), (169, 30), (0, 30), (-169, 30)]),
            169 + triangle_area(20, 30),
            "span 358",
        ),
        (Polygon([(-130, 0), (130, 0), (0, 50)]), triangle_area(260, 50), "span 260"),
        (box(100, -30, -100, 30), 160, "span 160"),
        (box(179, -30, -179, 30), 2, "span 2 "),
        (Polygon([(-100, 0), (100, 0), (0, 50)]), triangle_area(200, 50), None),
    ],
)
def test_otherwise_the_anticlockwise_reading_is_taken(shape, expected, warning):
    expectation = pytest.warns(GeosWarning, match=warning) if warning else warnings.catch_warnings()
    with expectation:
        assert area(shape) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("outer", "hole", "expected"),
    [
        (rectangle(-180, -90, 179, 90), rectangle(-176, 0, 176, 30), 718 - 176),
        (rectangle(-180, -90, 180, 90), rectangle(178, 0, -178, 30), 720 - 2),
        (rectangle(160, -60, 200, 60), rectangle(170, 0, -170, 30), 40 * SQRT3 - 10),
        (parallel(30), [(lon, lat + 30) for lon, lat in FINE_BOX], 180 - 15 * (SQRT3 - 1)),
        (parallel(30), parallel(60, 5, 365), 180 * SQRT3 - 180),
        (parallel(-30), parallel(30), 360),
        (parallel(30), rectangle(178, 60, -178, 90), 180 - 4 + 2 * SQRT3),
    ],
)
def test_holes_in_either_winding(outer, hole, expected):
    for ring in (hole, hole[::-1]):
        assert area(Polygon(outer, [ring])) == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("shape", "words"),
    [
        (Polygon(parallel(0)), "either side"),
        (Polygon([(-100, 0), (0, 50), (100, 0)]), "may go round a pole"),
        (Polygon(rectangle(-180, -60, 180, 60), [rectangle(170, 0, -170, 30)]), "A hole"),
        (Polygon([(1, 1)] * 4), "no area"),
    ],
)
def test_what_is_ambiguous_is_refused(shape, words):
    with pytest.raises(BadRequestError, match=words):
        area(shape)


def test_parts_that_overlap_a_turn_apart_count_once():
    assert area(MultiPolygon([box(170, 0, 190, 30), box(-180, 0, -160, 30)])) == pytest.approx(15)


def test_a_projected_region_holds_the_pole_that_it_holds_on_its_map():
    # On this equal-area map a disc of r Earth radii covers r^2 / 4 of the globe.
    crs = "+proj=laea +lat_0=-90 +R=6371000"
    disc = shapely.Point(0, 0).buffer(SQRT3 * 6371000, 64)
    belt = disc.difference(shapely.Point(0, 0).buffer(6371000, 64))
    assert area(geopandas.GeoSeries([disc], crs=crs)) == pytest.approx(540, rel=1e-3)
    assert area(geopandas.GeoSeries([belt], crs=crs)) == pytest.approx(360, rel=1e-3)
