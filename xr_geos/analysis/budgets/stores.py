"""The rate of change of a store, which is the left side of many budgets.

A store is what a column holds of something, such as water vapour. Its tendencies are published as
averages, but the store itself at instants, in another dataset: the state.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xr_geos.analysis import times
from xr_geos.analysis.budgets import expressions
from xr_geos.analysis.budgets.equations import OTHER_STORES, STORE_FACTORS
from xr_geos.analysis.horizontal.cells import on_grid_of
from xr_geos.common.arrays import Array, Times
from xr_geos.common.names import find_name
from xr_geos.errors import Advice, BadRequestError, Option, warn


def require_state(state: xr.Dataset | None, store: str, purpose: str) -> xr.Dataset:
    """Return the state, or say how to give one that has `store`."""
    if isinstance(state, xr.Dataset):
        return state
    advice = Advice(
        "Pass ",
        Option("state"),
        ", a Dataset of those at the instants around each average: M2I1NXINT has them all, and "
        "for the mass of GEOS FP, DFPI1NXLFO has PS.",
    )
    raise BadRequestError(
        f"{purpose} compares its terms with the change in {expressions.printed(store)}.",
        advice=[advice],
    )


def choose_store(state: xr.Dataset, usual: str) -> str:
    """Return the expression `usual`, or its stand-in if the state has only that.

    GEOS FP, for one, has PS but no MASS.
    """
    stand_in = OTHER_STORES.get(usual)
    if stand_in and _has_fields(state, stand_in) and not _has_fields(state, usual):
        return stand_in
    return usual


def _has_fields(state: xr.Dataset, expression: str) -> bool:
    return all(find_name(state.variables, each.field) for each in expressions.parse(expression))


def rate_of_change(
    ds: xr.Dataset, state: xr.Dataset, store: str, units: Sequence[str], purpose: str
) -> xr.Variable:
    """Return the change per second in the expression `store`, over each averaging interval of `ds`.

    It is NaN where the state lacks the interval's start or its end.
    """
    spans = times.known_intervals(ds, purpose)
    if spans is None or times.is_diurnal(ds):
        raise BadRequestError(
            f"{purpose} needs averages over unbroken intervals.",
            advice=[
                "Work it out on the hourly or monthly collection as opened, and average the result."
            ],
        )
    positions, has_both_ends = _find_instants(state, spans)

    # Each instant is read once, though it ends one interval and starts the next.
    to_read, among_read = np.unique(positions, return_inverse=True)
    among_read = among_read.reshape(positions.shape)
    weighted = expressions.weighted_fields(state, store, units, STORE_FACTORS, purpose)

    def read(field: xr.DataArray) -> xr.Variable:
        on_same_grid = on_grid_of(ds, field, "The state", ["time"])
        return on_same_grid.variable.isel(time=to_read).astype("f8")

    held = expressions.add_up(read(field) * weight for weight, field in weighted)
    at_start = held.isel(time=among_read[..., 0])
    at_end = held.isel(time=among_read[..., 1])
    seconds = (spans[..., 1] - spans[..., 0]) / np.timedelta64(1, "s")
    seconds = np.where(has_both_ends, seconds, np.nan)
    return (at_end - at_start) / xr.Variable(ds["time"].dims, seconds)


def _find_instants(state: xr.Dataset, spans: Times) -> tuple[Array, Array]:
    """Return where the state has the start and the end of each interval, and whether it has both.

    An absent instant is given the position of one that is there, so that all can be read at once.
    """
    if times.is_averaged(state):
        raise BadRequestError(
            "The state holds averages, and a budget needs instants.",
            advice=["Use M2I1NXINT, even for a monthly budget."],
        )
    instants = pd.Index(np.atleast_1d(times.stamps(state)))
    if not instants.is_unique:
        raise BadRequestError("The state's times repeat.", advice=["Keep one step of each."])

    positions = instants.get_indexer(pd.Index(spans.ravel())).reshape(spans.shape)
    is_absent = positions < 0
    has_both_ends = np.asarray(~is_absent.any(axis=-1))
    if is_absent.any():
        first_absent = np.datetime_as_string(spans[is_absent][0], unit="m")
        lack = f"The state lacks {first_absent}."
        advice = ["Open it from the first interval's start to the last's end."]
        if not has_both_ends.any():
            raise BadRequestError(
                f"No average lies between two instants of the state. {lack}", advice=advice
            )
        count = f"{np.count_nonzero(~has_both_ends)} of {has_both_ends.size}"
        warn(f"The total and residual are NaN at {count} times. {lack}", advice=advice)
    return np.where(is_absent, positions.max(), positions), has_both_ends
