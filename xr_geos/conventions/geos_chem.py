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

_MET_NAME = re.compile(
    r"(?:MERRA2|GEOS_?FP|GEOS_?IT)\.\d{8}\.(?P<kind>(?:CTM_)?(?:A[13]\w*|I[13]|CN))\."
)
_MET_TITLE = re.compile(r"(?:.*\((?P<kind>(?:A[13]\w*|I3|CN))\))?.*processed for GEOS-Chem")
_HISTORY_NAME = re.compile(r"(?:GCHP|GEOSChem)\.(?P<collection>\w+)\.\d{8}_\d{4}")
_DIAGNOSTIC = re.compile(
    r"(?:SpeciesConc\w*?|Met|Chem|Jval\w*?|WetLoss\w+?|CloudConvFlux|Prod|Loss)_|AerMass"
)
_FROM_THE_TOP = re.compile(r"(?:Emis|Inv)[A-Z]|SPC_")
# These come from GCHP's other components, which have conventions of their own.
_OTHER_COMPONENTS = re.compile(r"GCHPctmEnv|adv|FV3", re.IGNORECASE)
_MEANS = {"A1": Cadence("mean", 60, 30, 60), "A3": Cadence("mean", 180, 90, 180)}


def met_kind(raw: RawFile, labels: list[str]) -> str | None:
    """Such as A1, A3dyn or I3, or "" if it is not said. None for a file that is not met input."""
    titles = (_MET_TITLE.match(str(raw.attrs.get(key, ""))) for key in ("Title", "title"))
    matches = list(filter(None, [*map(_MET_NAME.search, labels), *titles]))
    return next((match["kind"] for match in matches if match["kind"]), "") if matches else None


def met_cadence(kind: str) -> Cadence | None:
    return Cadence("instant", 180) if kind == "I3" else _MEANS.get(kind.removeprefix("CTM_")[:2])


def level_origin(raw: RawFile, labels: list[str]) -> Origin | None:
    """None for a file that is not of this family."""
    if (kind := met_kind(raw, labels)) is not None:
        return "unsure" if kind.startswith("CTM") or "nf" in raw.sizes else "ground"
    named = next(filter(None, map(_HISTORY_NAME.search, labels)), None)
    collection = named["collection"] if named else ""
    has_diagnostics = any(map(_DIAGNOSTIC.match, raw.names))
    if collection in ("Emissions", "Restart") or any(map(_FROM_THE_TOP.match, raw.names)):
        if "nf" in raw.sizes and not has_diagnostics:
            return "top"
        return "unsure" if named or has_diagnostics else None
    if _OTHER_COMPONENTS.match(collection):
        return "unsure"
    return "ground" if named or has_diagnostics else None
