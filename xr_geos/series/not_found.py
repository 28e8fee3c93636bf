"""Explains why a root gives no dataset of the named variables, from what it does hold."""

from collections.abc import Mapping
from dataclasses import replace

from xr_geos.errors import Advice, BadRequestError, GeosError
from xr_geos.products.derived import row_of
from xr_geos.products.model import Collection
from xr_geos.series.candidates import Candidates, options_choosing
from xr_geos.series.finding import NothingFoundError, collections_in_root, described
from xr_geos.series.request import Request


def not_found_error(
    candidates: Candidates, errors: Mapping[Collection, GeosError], request: Request
) -> GeosError:
    """Make the error to report. `errors` are those of the `candidates` that were tried."""
    error = _most_telling(list(errors.values()))
    held = collections_in_root(request)
    usable = {
        name: [collection for collection in ranked if collection in held]
        for name, ranked in candidates.by_name.items()
    }
    if all(usable.values()):
        try:
            replace(candidates, by_name=usable).best_assignment()
        except BadRequestError as clash:
            problem = f"{clash.problem} {request.root} has no other collection with them."
            return NothingFoundError(problem, advice=clash.advice)
        return error

    findings = []
    advice = []
    for name in usable:
        holders = [each for each in held if row_of(each, name)]
        if holders and not usable[name]:
            findings.append(f"{request.root} has {name} only in {described(holders)}.")
            options = options_choosing(holders[0], candidates.product)
            advice.append(Advice(f"For that {name}, pass ", *options, "."))
    if findings:
        return type(error)(" ".join([error.problem, *findings]), advice=advice)
    if held and isinstance(error, NothingFoundError):
        problem = f"{error.problem} {request.root} holds {described(held)}."
        return NothingFoundError(problem, advice=error.advice)
    return error


def _most_telling(errors: list[GeosError]) -> GeosError:
    """Choose among errors. Files that lack a variable say more than absent files do."""
    for error in errors:
        if not isinstance(error, NothingFoundError):
            return error
    return errors[0]
