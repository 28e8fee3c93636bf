"""Describes the public surface of whichever xr_geos is imported, one line for each thing.

`python -m tests.release.surface` prints the lines, and with `--details` the rest.
"""

import argparse
import inspect
import json
import sys
from dataclasses import MISSING, fields, is_dataclass
from importlib.metadata import distribution

import xarray as xr

import xr_geos
from xr_geos.backend import GeosBackend
from xr_geos.catalog import GeosSource
from xr_geos.cli.main import _parser


def things():
    modules = (xr_geos, xr_geos.samples, xr_geos.varanal, xr_geos.virtual)
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    found |= {f"ds.geos.{n}": v for n, v in vars(xr.Dataset.geos).items() if not n.startswith("_")}
    for name, value in vars(getattr(xr.DataArray, "geos", object)).items():
        found |= {} if name.startswith("_") else {f"variable.geos.{name}": value}
    hourly = xr_geos.collection("M2T1NXSLV")
    found |= {type(r).__name__: type(r) for r in (hourly.cadence, hourly.grid)}
    found["Variable"] = type(hourly.variables["T2M"])
    return found | {"engine": GeosBackend.open_dataset, "intake source": GeosSource.__init__}


def commands():
    (action,) = (a for a in _parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {name: parser._actions[1:] for name, parser in action.choices.items()}


def described(name, thing):
    if is_dataclass(thing):
        return f"{name}: {' '.join(field.name for field in fields(thing))}"
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return f"{name} < {' '.join(base.__name__ for base in thing.__bases__)}"
    if not callable(thing):
        return name
    signature = inspect.signature(thing)
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return f"{name}{signature.replace(parameters=bare, return_annotation=signature.empty)}"


def spelling(action):
    return "/".join(action.option_strings or [action.dest])


def lines():
    listed = [described(name, thing) for name, thing in things().items()]
    return listed + [f"xr-geos {n} {' '.join(map(spelling, a))}" for n, a in commands().items()]


def details():
    """What the lines leave out: the defaults of records and options, and the entry points."""
    records = {
        name: {f.name: repr(f.default) for f in fields(thing) if f.default is not MISSING}
        for name, thing in things().items()
        if is_dataclass(thing)
    }
    options = {
        name: {
            spelling(action): {
                "default": action.default,
                "choices": action.choices and list(action.choices),
                "required": action.required,
                "nargs": action.nargs,
            }
            for action in actions
        }
        for name, actions in commands().items()
    }
    points = {f"{p.group} {p.name}": p.value for p in distribution("xr-geos").entry_points}
    return {"records": records, "options": options, "entry points": points}


if __name__ == "__main__":
    print(json.dumps(details(), indent=1) if "--details" in sys.argv else "\n".join(lines()))
