"""What CDO and NCO did to a field's values, restated in the field's own attributes.

`cell_methods` from those programs cannot be taken as they are. `cdo seasmax` writes none, and
`cdo monmean -daymax` writes only "time: mean".
"""

import re
from collections.abc import Sequence
from itertools import groupby

from xr_geos.common.intervals import EQUAL_MONTHS, time_methods
from xr_geos.conventions.operations import Operation

#: CDO writes `cell_methods` only for these statistics, over these periods.
_RECORDED_METHODS = ("mean", "sum", "minimum", "maximum", "range")
_RECORDED_PERIODS = ("tim", "hour", "day", "mon", "year")
#: CDO's means over these periods give February the weight of January. `yearmonmean` does not.
_UNWEIGHTED_PERIODS = ("tim", "timsel", "run", "seas", "year")
_TIME_ENTRY = re.compile(r"\btime: \w+( (within|over) \w+)?( \([^)]*\))?")


def methods_after(
    operations: Sequence[Operation], stated: str, original: str, is_monthly: bool
) -> str:
    """Return a field's `cell_methods`, with every statistic in the order in which it was taken.

    `stated` is what the file says. `original` is what the field's collection would say, and
    `is_monthly` whether that collection's steps are months.
    """
    statistics = [each for each in operations if each.method]
    methods = stated
    if statistics and not _was_restated(stated, statistics[-1]):
        taken = [str(each.method) for each in statistics]
        earlier = [each for each in time_methods(f"{original} {stated}") if each not in taken]
        in_order = [method for method, _ in groupby([*earlier, *taken])]
        entries = [f"time: {method}" for method in in_order]
        if _weights_months_equally(statistics, is_monthly):
            entries[-1] += f" {EQUAL_MONTHS}"
        # A plain mean is what the field would be taken for anyway.
        if entries != ["time: mean"]:
            methods = " ".join([*entries, *_TIME_ENTRY.sub("", stated).split()])

    is_area_mean = any(each.effect == "area" for each in operations)
    if is_area_mean and "area: mean" not in methods:
        methods = f"{methods} area: mean".strip()
    return methods


def _was_restated(stated: str, last: Operation) -> bool:
    """Return whether some later program has replaced the `cell_methods` that CDO wrote."""
    is_recorded = last.period in _RECORDED_PERIODS and last.method in _RECORDED_METHODS
    return is_recorded and time_methods(stated) not in ([], [last.method])


def _weights_months_equally(statistics: Sequence[Operation], is_monthly: bool) -> bool:
    for operation in statistics:
        if is_monthly and operation.method == "mean" and operation.period in _UNWEIGHTED_PERIODS:
            return True
        is_monthly = operation.period == "mon"
    return False


def arithmetic_on(name: str, operations: Sequence[Operation]) -> str:
    """Name the operations that may have changed the values of a field. Empty if there are none."""
    assignment = re.compile(rf"(?<!\w){re.escape(name)}(\([^)]*\))?\s*[-+*/]?=(?!=)")
    names = [
        each.name
        for each in operations
        if each.effect == "arithmetic" and (each.script is None or assignment.search(each.script))
    ]
    return ", ".join(dict.fromkeys(names))
