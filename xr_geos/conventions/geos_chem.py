"""GEOS-Chem's files, which look like GEOS output but mostly count their levels from the ground.

There are two kinds: GEOS weather repackaged as its input, and the History that it and GCHP write.
GCHP's emissions and restarts count from the top (GCHP user guide, "Output Files").
"""

import re
from typing import Literal

from xr_geos.formats.raw import RawFile
from xr_geos.products.model import Cadence

#: Where level 1 is. "unsure" is for a file of this family that does not show which.
Origin = Literal["ground", "top", "unsure"]

# The name of a file of weather ("met") input, such as MERRA2.20190701.A3dyn.4x5.nc4.
_MET_NAME = re.compile(
    r"(?:MERRA2|GEOS_?FP|GEOS_?IT)\.\d{8}\.(?P<kind>(?:CTM_)?(?:A[13]\w*|I[13]|CN))\."
)
_MET_TITLE = re.compile(r"(?:.*\((?P<kind>(?:A[13]\w*|I3|CN))\))?.*processed for GEOS-Chem")
_HISTORY_NAME = re.compile(r"(?:GCHP|GEOSChem)\.(?P<collection>\w+)\.\d{8}_\d{4}")
# The names of fields that only GEOS-Chem's History has.
_DIAGNOSTIC = re.compile(
    r"(?:SpeciesConc\w*?|Met|Chem|Jval\w*?|WetLoss\w+?|CloudConvFlux|Prod|Loss)_|AerMass"
)
# The names of emissions, and of the species in a restart.
_EMISSION_OR_RESTART = re.compile(r"(?:Emis|Inv)[A-Z]|SPC_")
# These come from GCHP's other components, which have conventions of their own.
_OTHER_COMPONENTS = re.compile(r"GCHPctmEnv|adv|FV3", re.IGNORECASE)
_MEANS = {"A1": Cadence("mean", 60, 30, 60), "A3": Cadence("mean", 180, 90, 180)}


def met_kind(raw: RawFile, labels: list[str]) -> str | None:
    """Return the kind of a file of weather input, such as "A1", "A3dyn" or "I3".

    `labels` are the file's names, past and present. The kind is "" if the file does not say it,
    and None if the file is not GEOS-Chem's weather input.
    """
    titles = [str(raw.attrs.get(key, "")) for key in ("Title", "title")]
    searches = [*map(_MET_NAME.search, labels), *map(_MET_TITLE.match, titles)]
    matches = [match for match in searches if match]
    for match in matches:
        if match["kind"]:
            return match["kind"]
    return "" if matches else None


def met_cadence(kind: str) -> Cadence | None:
    """Return the cadence of a kind of weather input: "I" is for instants, and "A" for averages."""
    if kind == "I3":
        return Cadence("instant", 180)
    return _MEANS.get(kind.removeprefix("CTM_")[:2])


def level_origin(raw: RawFile, labels: list[str]) -> Origin | None:
    """Return where the file's level 1 is, or None if the file is not GEOS-Chem's."""
    kind = met_kind(raw, labels)
    if kind is not None:
        is_for_gchp = kind.startswith("CTM") or "nf" in raw.sizes
        return "unsure" if is_for_gchp else "ground"

    collection = _history_collection(labels)
    has_diagnostics = any(map(_DIAGNOSTIC.match, raw.names))
    is_history = bool(collection) or has_diagnostics
    if collection in ("Emissions", "Restart") or any(map(_EMISSION_OR_RESTART.match, raw.names)):
        # These count from the top in GCHP, which is on the cubed sphere.
        if "nf" in raw.sizes and not has_diagnostics:
            return "top"
        return "unsure" if is_history else None
    if _OTHER_COMPONENTS.match(collection):
        return "unsure"
    return "ground" if is_history else None


def _history_collection(labels: list[str]) -> str:
    """Return the collection in a History file's name, such as "SpeciesConc", or else ""."""
    for label in labels:
        if match := _HISTORY_NAME.search(label):
            return match["collection"]
    return ""
