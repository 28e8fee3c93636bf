"""Puts a collection into words, for the command line, the catalogs and the docs."""

from xr_geos.common.notebooks import section, table
from xr_geos.common.words import listing
from xr_geos.products.model import Cadence, Collection, Grid, Variable

_MINUTES_PER_DAY = 1440
_GRANULES = {"step": "time step", "day": "day", "month": "month", "record": "whole record"}


def cadence_text(cadence: Cadence) -> str:
    """Such as ``hourly means`` or ``monthly diurnal means of 3-hourly instants``."""
    if cadence.sampling == "constant":
        return "constant for each calendar month" if cadence.composite else "constant"
    samples = {"instant": "instants", "mean": "means", "statistics": "statistics"}[cadence.sampling]
    text = f"{_frequency(cadence.step)} {samples}".strip()
    if cadence.composite is None:
        return text
    if cadence.sampling == "statistics" and not cadence.window:
        return "monthly statistics"
    return f"monthly {'diurnal ' if cadence.composite == 'diurnal' else ''}means of {text}"


def levels_text(collection: Collection) -> str:
    """Such as ``single level`` or ``72 layers``."""
    if collection.vertical is None:
        return "single level"
    kind = {"pressure": "pressure levels", "layer": "layers", "edge": "layer edges"}
    return f"{len(collection.levels) or ''} {kind[collection.vertical]}".strip()


def facts(collection: Collection) -> dict[str, str]:
    """What is known of a collection, as labels and text."""
    known = {
        "ESDT": collection.esdt,
        "Short name": "" if collection.has_short_name else "none is known",
        "Name": collection.name,
        "Aliases": ", ".join(collection.aliases),
        "Title": collection.title,
        "Product": collection.product,
        "Time": _time_text(collection.cadence),
        "One file per": "campaign" if collection.campaigns else _GRANULES[collection.granule],
        "Members": ", ".join(collection.members),
        "Period": _period_text(collection),
        "Grid": f"cubed sphere, 6 faces of {n} x {n} cells"
        if (n := collection.cube)
        else _grid_text(collection.grid),
        "Finer grid": _grid_text(collection.fine_grid),
        "Levels": _level_values_text(collection),
        "Forecasts": "published" if collection.has_forecasts else "",
        "Variable list": "partial; whatever a file holds is read"
        if collection.is_partly_listed
        else "",
        "Note": collection.note,
        "DOI": collection.doi,
        "Citation": collection.citation,
    }
    return {label: text for label, text in known.items() if text}


def collection_html(collection: Collection) -> str:
    rows = [(v.name, v.description, v.units) for v in collection.variables.values()]
    variables = table(("Variable", "Description", "Units"), rows)
    return table((), facts(collection).items()) + section(f"{len(rows)} variables", variables)


def remarks(variable: Variable) -> str:
    """A variable's history and note, as sentences."""
    sentences = (
        variable.added and f"Added on {variable.added}.",
        variable.removed and f"Removed on {variable.removed}.",
        variable.former_name and f"Named {variable.former_name} before {variable.renamed}.",
        variable.flags
        and f"{listing([f'{n} is {flag}' for n, flag in enumerate(variable.flags)])}.",
        variable.note,
    )
    return " ".join(sentence for sentence in sentences if sentence)


def _frequency(minutes: int) -> str:
    named = {0: "", 60: "hourly", _MINUTES_PER_DAY: "daily"}
    if minutes in named:
        return named[minutes]
    return f"{minutes}-minute" if minutes % 60 else f"{minutes // 60}-hourly"


def _time_text(cadence: Cadence) -> str:
    text = cadence_text(cadence)
    if cadence.composite == "monthly" or not 0 < cadence.step < _MINUTES_PER_DAY:
        return text
    if cadence.stamp == "end":
        text += ", each stamped at its end"
    hours, minutes = divmod(cadence.first, 60)
    return f"{text}, a day's first stamped {hours:02}:{minutes:02} UTC"


def _period_text(collection: Collection) -> str:
    if collection.campaigns:
        return " and ".join(
            f"{a:%Y-%m-%d %H:%M} to {b:%Y-%m-%d %H:%M}" for a, b in collection.campaigns
        )
    if collection.start and collection.end:
        return f"{collection.start} to {collection.end}"
    if collection.start:
        return f"from {collection.start}"
    return f"until {collection.end}" if collection.end else ""


def _grid_text(grid: Grid | None) -> str:
    if grid is None:
        return ""
    return (
        f"{grid.lon_count} x {grid.lat_count} points, "
        f"{grid.lon_step:g} x {grid.lat_step:g} degrees (longitude x latitude)"
    )


def _level_values_text(collection: Collection) -> str:
    text = levels_text(collection)
    if collection.has_surface_layer:
        return f"{text}, stored as layer 72"
    if not collection.levels:
        return text
    if collection.vertical == "pressure":
        return f"{text}: {' '.join(f'{level:g}' for level in collection.levels)} hPa"
    return f"{text}, numbered from the top"
