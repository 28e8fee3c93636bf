"""Puts a collection into words, for the command line, the catalogs and the docs."""

from xr_geos.common.notebooks import section, table
from xr_geos.common.words import listing
from xr_geos.products.calendar import DAY_MINUTES
from xr_geos.products.mislabelled import find_mislabel
from xr_geos.products.model import Cadence, Collection, Grid, Variable

_GRANULES = {"step": "time step", "day": "day", "month": "month", "record": "whole record"}
_SAMPLES = {"instant": "instants", "mean": "means", "statistics": "statistics"}
_LEVELS = {"pressure": "pressure levels", "layer": "layers", "edge": "layer edges"}


def cadence_text(cadence: Cadence) -> str:
    """Describe a cadence, as ``hourly means`` or ``monthly diurnal means of 3-hourly instants``."""
    if cadence.sampling == "constant":
        return "constant for each calendar month" if cadence.composite else "constant"
    samples = _SAMPLES[cadence.sampling]
    if cadence.step:
        samples = f"{_frequency(cadence.step)} {samples}"
    if cadence.composite is None:
        return samples
    if cadence.sampling == "statistics" and not cadence.window:
        return "monthly statistics"
    if cadence.composite == "diurnal":
        return f"monthly diurnal means of {samples}"
    return f"monthly means of {samples}"


def levels_text(collection: Collection) -> str:
    """Describe a collection's levels, as ``single level`` or ``72 layers``."""
    if collection.vertical is None:
        return "single level"
    kind = _LEVELS[collection.vertical]
    return f"{len(collection.levels)} {kind}" if collection.levels else kind


def facts(collection: Collection) -> dict[str, str]:
    """Return what is known of a collection, as text under labels."""
    grid = _grid_text(collection.grid)
    if collection.cube:
        grid = f"cubed sphere, 6 faces of {collection.cube} x {collection.cube} cells"
    partly_listed = "partial; whatever a file holds is read"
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
        "Grid": grid,
        "Finer grid": _grid_text(collection.fine_grid),
        "Levels": _level_values_text(collection),
        "Forecasts": "published" if collection.has_forecasts else "",
        "Variable list": partly_listed if collection.is_partly_listed else "",
        "Note": collection.note,
        "DOI": collection.doi,
        "Citation": collection.citation,
    }
    return {label: text for label, text in known.items() if text}


def collection_html(collection: Collection) -> str:
    """Return a notebook's view of a collection: its facts, and then its variables."""
    rows = [
        (each.name, description_text(each), each.units) for each in collection.variables.values()
    ]
    variables = table(("Variable", "Description", "Units"), rows)
    return table((), facts(collection).items()) + section(f"{len(rows)} variables", variables)


def description_text(variable: Variable) -> str:
    """Return GMAO's description of a variable, with a correction if it is wrong."""
    mislabel = find_mislabel(variable.name)
    if mislabel:
        return f"{variable.description} (in fact {mislabel.holds})"
    return variable.description


def remarks(variable: Variable) -> str:
    """Return a variable's history, flags and note, as sentences."""
    sentences = []
    if variable.added:
        sentences.append(f"Added on {variable.added}.")
    if variable.removed:
        sentences.append(f"Removed on {variable.removed}.")
    if variable.former_name:
        sentences.append(f"Named {variable.former_name} before {variable.renamed}.")
    if variable.flags:
        flags = [f"{value} is {flag}" for value, flag in enumerate(variable.flags)]
        sentences.append(f"{listing(flags)}.")
    if variable.note:
        sentences.append(variable.note)
    if mislabel := find_mislabel(variable.name):
        sentences.append(mislabel.comment)
    return " ".join(sentences)


def _frequency(minutes: int) -> str:
    if minutes == DAY_MINUTES:
        return "daily"
    if minutes == 60:
        return "hourly"
    if minutes % 60 == 0:
        return f"{minutes // 60}-hourly"
    return f"{minutes}-minute"


def _time_text(cadence: Cadence) -> str:
    """Describe a cadence, and if a day has several stamps, say when they fall."""
    text = cadence_text(cadence)
    if cadence.composite == "monthly" or not 0 < cadence.step < DAY_MINUTES:
        return text
    if cadence.stamp == "end":
        text += ", each stamped at its end"
    hours, minutes = divmod(cadence.first, 60)
    return f"{text}, a day's first stamped {hours:02}:{minutes:02} UTC"


def _period_text(collection: Collection) -> str:
    if collection.campaigns:
        return " and ".join(
            f"{began:%Y-%m-%d %H:%M} to {ended:%Y-%m-%d %H:%M}"
            for began, ended in collection.campaigns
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
    """Describe a collection's levels, with their pressures or their numbering."""
    text = levels_text(collection)
    if collection.has_surface_layer:
        return f"{text}, stored as layer 72"
    if not collection.levels:
        return text
    if collection.vertical == "pressure":
        return f"{text}: {' '.join(f'{level:g}' for level in collection.levels)} hPa"
    return f"{text}, numbered from the top"
