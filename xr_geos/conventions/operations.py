"""The commands of CDO and NCO in a file's `history`, and what each did to the file.

What is known of each operator here was found by running CDO 2.1.1 and NCO 5.1.4.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from typing import Literal

#: What an operation does.
#: "select": picks some time steps out.
#: "group": makes one step of each run of consecutive steps, as `daymean` does.
#: "running": the same, with runs that overlap.
#: "climatology": makes one step of steps that lie far apart, such as all Januaries.
#: "collapse": makes one step of many, and never records which. This is NCO's way.
#: "ensemble": combines several files, step by step.
#: "interpolate": makes new steps between the old.
#: "shift": moves the time stamps.
#: "area": averages over latitude or longitude.
#: "arithmetic": changes the values, and leaves their units as they were.
Effect = Literal[
    "select",
    "group",
    "running",
    "climatology",
    "collapse",
    "ensemble",
    "interpolate",
    "shift",
    "area",
    "arithmetic",
]
CalendarUnit = Literal["hour", "day", "month", "year"]


@dataclass(frozen=True)
class Selection:
    """Which time steps were kept, by a choice that may leave gaps between them."""

    #: What they were chosen by. None if by something else, such as every third step.
    unit: CalendarUnit | None = None
    #: The hours of the day, days of the month, months or years that were kept, if known.
    kept: frozenset[int] = frozenset()


@dataclass(frozen=True)
class Operation:
    """One thing that a program did to a file."""

    #: As a user would know it, such as "cdo daymean" or "ncra".
    name: str
    effect: Effect
    #: CF's word for the statistic, where steps or files were combined.
    method: str | None = None
    #: How CDO's name for a statistic begins: "day", "mon", "timsel" and so on.
    period: str | None = None
    #: None unless steps were picked out in a way that may leave gaps.
    selection: Selection | None = None
    #: For arithmetic that names the variables it changes, the text that does so.
    script: str | None = None


@dataclass(frozen=True)
class Command:
    """One line of a history."""

    date: datetime | None
    #: In the order in which they were applied.
    operations: tuple[Operation, ...]


_MONTH_NAMES = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
_DATE = r"[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d \d{4}: "
# Some tools join the lines of a history, so a date begins a new one too.
_LINE_BREAK = re.compile(rf"\n|(?={_DATE})")
_PROGRAM = re.compile(r"(?<![\w.-])(cdo|nc[a-z]{2,8}2?)(?:\.exe)? ")

_CF_METHODS = {
    **dict.fromkeys(("mean", "avg"), "mean"),
    **dict.fromkeys(("sum", "ttl", "total"), "sum"),
    **dict.fromkeys(("std", "std1"), "standard_deviation"),
    **dict.fromkeys(("var", "var1"), "variance"),
    "min": "minimum",
    "max": "maximum",
    "pctl": "percentile",
}

_CDO_PERIODS: dict[str, Effect] = {
    **dict.fromkeys(("tim", "timsel", "hour", "day", "mon", "seas", "year"), "group"),
    **dict.fromkeys(("seasmon", "yearmon"), "group"),
    **dict.fromkeys(("dhour", "yhour", "yday", "ydrun", "ymon", "yseas"), "climatology"),
    "run": "running",
    "ens": "ensemble",
}
_CDO_STATISTIC = re.compile(
    rf"(?P<period>{'|'.join(_CDO_PERIODS)})"
    r"(?P<statistic>mean|avg|sum|m(?:in|ax)(?:idx)?|range|std1?|var1?|pctl|median|count)"
)
_CDO_EFFECTS: dict[Effect, re.Pattern[str]] = {
    "interpolate": re.compile(r"int(time|ntime|year)"),
    "shift": re.compile(r"shifttime"),
    "area": re.compile(r"(fld|zon|mer)(mean|avg)"),
    "arithmetic": re.compile(
        r"(day|mon|year|yhour|yday|ymon|yseas)?(add|sub|mul|div)|(add|sub|mul|div|min|max)c"
        r"|(mul|div)(dpm|dpy|doy|coslat)|a?exprf?|abs|n?int|pow|sqrt?|exp|ln|log10|reci|min|max"
        r"|(eq|ne|le|lt|ge|gt)c?|timcumsum|deltat|timederivative|detrend|(add|sub)?trend|regres"
        r"|(low|high|band)pass|(fld|zon|mer|gridbox)(sum|int|min|max|range|std1?|var1?|pctl)"
    ),
}
# `selmon,6` and `select,month=6` choose by the same key.
_CDO_SELECTOR = re.compile(r"(?:sel|split)(?P<key>[a-z]+)")
_CDO_KEY = re.compile(r"(?:^|,)([a-z_]+)=")
_CALENDAR_KEYS: dict[str, CalendarUnit] = {
    "hour": "hour",
    "day": "day",
    **dict.fromkeys(("mon", "month", "smon", "seas", "season", "yearmon"), "month"),
    "year": "year",
}
_STEP_KEYS = ("timestep", "timeidx")
_RANGE_KEYS = ("date", "startdate", "enddate", "sel")
_OTHER_TIME_KEYS = ("time", "minute", "dom", "timestep_of_year", "timestepmask")
_NUMBERS = re.compile(r"(\d{1,4})(?:/(\d{1,4})(?:/([1-9]\d{0,3}))?)?", re.ASCII)
_UNBROKEN_STEPS = re.compile(r"-?\d+(/-?\d+(/1)?)?")

_NCO_ARITHMETIC = re.compile(r"nc(ap2?|bo|diff|add|sub(tract)?|mult(iply)?|divide)")
_NCO_TIME_SLAB = re.compile(r"(?<!\S)(?:-d|--dmn|--dimension)[ =]?time,(\S*)", re.IGNORECASE)
_NCO_STATISTIC = re.compile(r"(?<!\S)(?:-y|--op_typ|--operation)[ =]?(\w+)")
_NCO_AVERAGED = re.compile(r"(?<!\S)(?:-a|--avg|--average)[ =]?(\S+)")
_NCO_OUTPUT = re.compile(r"(?<!\S)(?:-o|--output|--fl_out)")
_NCO_OPTION = re.compile(
    r"(?<!\S)(?:-[dDgGlLoptvwXy]|--(?:dmn|dimension|variable|op_typ|output|fl_out|dfl_lvl)) \S+"
    r"|(?<!\S)-\S+"
)


def read_commands(history: str) -> list[Command]:
    """Return the commands in one history attribute that bear on times or values, oldest first."""
    commands = []
    # Both programs put each new line on top.
    for line in reversed(_LINE_BREAK.split(history)):
        program = _PROGRAM.search(line)
        if program is None:
            continue
        arguments = line[program.end() :]
        if program[1] == "cdo":
            operations = _cdo_operations(arguments)
        else:
            operations = _nco_operations(program[1], arguments)
        if operations:
            commands.append(Command(_date_of(line), tuple(operations)))
    return commands


def _date_of(line: str) -> datetime | None:
    """Read a date such as "Jan 23 14:22:06 2017", which is in English in every locale."""
    try:
        month, day, clock, year = line.partition(": ")[0].split()
        number = _MONTH_NAMES.split().index(month) + 1
        return datetime.fromisoformat(f"{year}-{number:02}-{int(day):02}T{clock}")
    except ValueError:
        return None


def _cdo_operations(arguments: str) -> list[Operation]:
    """Read a chain of CDO's operators, which are applied from right to left."""
    words = re.sub(r"""apply,|["'\[\]]""", " ", arguments).split()
    chain: list[Operation] = []
    for word in words:
        is_chained = word.startswith("-")
        if chain and not is_chained:
            # This is a file. In `sub a.nc -timmean b.nc`, the steps are those of the first.
            if any(each.effect == "arithmetic" and not each.script for each in chain):
                break
            continue
        operator, _, parameters = word.removeprefix("-").partition(",")
        chain += _cdo_operator(operator, parameters, arguments)
    return chain[::-1]


def _cdo_operator(operator: str, parameters: str, arguments: str) -> list[Operation]:
    """Say what one operator does. `arguments` is the whole command, since a script has spaces."""
    name = f"cdo {operator}"
    if statistic := _CDO_STATISTIC.fullmatch(operator):
        period = statistic["period"]
        method = _CF_METHODS.get(statistic["statistic"], statistic["statistic"])
        # The third parameter of `timselmean` skips steps between the groups.
        skips = period == "timsel" and parameters.split(",")[2:] not in ([], ["0"])
        selection = Selection() if skips else None
        return [Operation(name, _CDO_PERIODS[period], method, period, selection)]
    for effect, pattern in _CDO_EFFECTS.items():
        if pattern.fullmatch(operator):
            script = arguments if operator.endswith("expr") else None
            return [Operation(name, effect, script=script)]
    return _cdo_selections(operator, parameters)


def _cdo_selections(operator: str, parameters: str) -> list[Operation]:
    """Return an operation for each choice of times that an operator makes."""
    if operator in ("select", "delete"):
        _, *keys_and_values = _CDO_KEY.split(parameters)
        choices = dict(zip(keys_and_values[::2], keys_and_values[1::2], strict=True))
    elif operator == "del29feb":
        choices = {"day": ""}
    elif selector := _CDO_SELECTOR.fullmatch(operator):
        choices = {selector["key"]: parameters}
    else:
        return []

    # The parameters of the others, such as `delete` and `splitmon`, do not say what was kept.
    lists_kept = operator.startswith("sel") and operator != "selsmon"
    operations = []
    for key, values in choices.items():
        is_one_range = key in _STEP_KEYS and _UNBROKEN_STEPS.fullmatch(values)
        if key in _CALENDAR_KEYS:
            kept = _listed_numbers(values) if lists_kept else frozenset()
            selection = Selection(_CALENDAR_KEYS[key], kept)
        elif operator != "delete" and (key in _RANGE_KEYS or is_one_range):
            selection = None
        elif key in (*_STEP_KEYS, *_RANGE_KEYS, *_OTHER_TIME_KEYS):
            selection = Selection()
        else:
            continue  # It chooses variables, levels or places.
        operations.append(Operation(f"cdo {operator}", "select", selection=selection))
    return operations


def _listed_numbers(values: str) -> frozenset[int]:
    """Read a list such as "1,2,6/8", or months such as "DJF". Leave out what is not understood."""
    two_years = "JFMAMJJASOND" * 2
    numbers: set[int] = set()
    for value in values.upper().split(","):
        if match := _NUMBERS.fullmatch(value):
            first, last, stride = match.groups()
            numbers.update(range(int(first), int(last or first) + 1, int(stride or 1)))
        elif len(value) > 1 and value in two_years:
            start = two_years.index(value)
            numbers.update((start + count) % 12 + 1 for count in range(len(value)))
    return frozenset(numbers)


def _nco_operations(program: str, arguments: str) -> list[Operation]:
    """Say what one of NCO's programs does. Any of them can pick time steps out first."""
    operations = []
    if slabs := _NCO_TIME_SLAB.findall(arguments):
        has_stride = slabs[0].split(",")[2:] not in ([], [""], ["1"])
        selection = Selection() if has_stride or len(slabs) > 1 else None
        operations.append(Operation(f"{program} -d time", "select", selection=selection))

    statistic = _NCO_STATISTIC.search(arguments)
    method = _CF_METHODS.get(statistic[1], statistic[1]) if statistic else "mean"
    if program == "ncra":
        operations.append(Operation(program, "collapse", method))
    elif program == "ncwa":
        operations += _ncwa_operations(arguments, method)
    elif program in ("ncea", "nces") and _input_count(arguments) != 1:
        operations.append(Operation(program, "ensemble", method))
    elif program == "ncflint":
        operations.append(Operation(program, "interpolate"))
        if "-w" in arguments.split():
            operations.append(Operation(f"{program} -w", "arithmetic"))
    elif _NCO_ARITHMETIC.fullmatch(program):
        has_whole_script = program.startswith("ncap") and "-S" not in arguments.split()
        script = arguments if has_whole_script else None
        operations.append(Operation(program, "arithmetic", script=script))
    return operations


def _ncwa_operations(arguments: str, method: str) -> list[Operation]:
    """Say what `ncwa` does. It reduces the dimensions after -a, or else all of them."""
    averaged = _NCO_AVERAGED.search(arguments)
    dims = averaged[1].lower() if averaged else "time,lat,lon"
    operations = []
    if "time" in dims:
        operations.append(Operation("ncwa", "collapse", method))
    if "lat" in dims or "lon" in dims:
        operations.append(Operation("ncwa", "area" if method == "mean" else "arithmetic"))
    return operations


def _input_count(arguments: str) -> int:
    """Count the input files of an NCO command. An unknown option can only make it too many."""
    files = _NCO_OPTION.sub(" ", arguments).split()
    if "-n" in arguments.split():
        return len(files) + 1  # This option makes a list of files from one name.
    return len(files) if _NCO_OUTPUT.search(arguments) else len(files) - 1
