"""Every public function documents its parameters and result, and has an example that runs."""

import doctest
import inspect
import re
from importlib.util import find_spec

import matplotlib.pyplot as plt
import pytest
import xarray as xr

import xr_geos
from tests.release.surface import things

OWNERS = {"ds.geos.": xr.Dataset.geos, "variable.geos.": xr.DataArray.geos}
PUBLIC = {
    name: thing
    for name, thing in things().items()
    if (inspect.isfunction(thing) and name != "intake source")
    or isinstance(thing, property)
    or name.endswith(("ErrorModel", "GeosParser"))
}


def section(thing, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(thing), re.M | re.S)
    return found[1] if found else ""


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if callable(thing)])
def test_the_parameters_and_the_result_are_described(name):
    thing = PUBLIC[name]
    headings = re.findall(r"^\S.*", section(thing, "Parameters"), re.M)
    assert set(re.findall(r"\w+", " ".join(headings))) == set(
        inspect.signature(thing).parameters
    ) - {"self"}
    assert inspect.isclass(thing) or section(thing, "Returns")


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_gives_what_it_shows(name, tmp_path, monkeypatch):
    if name.endswith("clear_sky_heating") and not find_spec("climt"):
        pytest.skip("climt has no wheel with RRTMG here")
    monkeypatch.chdir(tmp_path)
    example = section(PUBLIC[name], "Examples")
    assert ">>> " in example
    setups = [
        section(owner, "Examples") for start, owner in OWNERS.items() if name.startswith(start)
    ]
    text, report = "\n\n".join([*setups, example]), []
    test = doctest.DocTestParser().get_doctest(text, {"xr": xr, "xr_geos": xr_geos}, name, None, 0)
    failed = doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed
    plt.close("all")
    assert not failed, "".join(report)
