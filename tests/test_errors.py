"""A message's advice is worded for whoever reads it, and a warning points at the user's line."""

import inspect
import pickle
import threading

import pytest
import xarray as xr

import xr_geos
from xr_geos.errors import Advice, Option, Term, warn

FILL = Advice("Or pass ", Option("missing", "nan"), " to fill it.")
CLASSES = [getattr(xr_geos, name) for name in xr_geos.__all__ if name.endswith(("Error", "ning"))]


@pytest.mark.parametrize(
    ("part", "in_python", "in_command"),
    [
        (Option("missing", "nan"), 'missing="nan"', "--missing nan"),
        (Option("allow_partial", True), "allow_partial=True", "--allow-partial"),
        (Option("radiative", False), "radiative=False", "--no-radiative"),
        (Option("variables"), "variables=", "--variables"),
        (Option("min_coverage", 0.5), "min_coverage=0.5", "--min-coverage 0.5"),
        (Option("time_column", "seen at"), 'time_column="seen at"', '--time-column "seen at"'),
        (Term("ds.geos.aggregate", "--every"), "ds.geos.aggregate", "--every"),
    ],
)
def test_advice_has_two_wordings(part, in_python, in_command):
    advice = Advice("Use ", part, ".")
    assert advice.in_python == f"Use {in_python}."
    assert advice.in_command == f"Use {in_command}."


@pytest.mark.parametrize("kind", CLASSES)
def test_a_message_keeps_its_parts_on_the_way_to_another_process(kind):
    message = pickle.loads(pickle.dumps(kind("A day is missing.", advice=["Get it.", FILL])))
    assert str(message) == 'A day is missing. Get it. Or pass missing="nan" to fill it.'
    assert message.problem == "A day is missing."
    assert message.in_command(["missing"]).endswith("Get it. Or pass --missing nan to fill it.")


def test_a_command_is_not_advised_to_use_a_flag_that_it_lacks():
    error = xr_geos.MissingGranuleError("A day is missing.", advice=["Get it.", FILL])
    assert error.in_command(["start"]) == "A day is missing. Get it."


def test_errors_still_take_the_arguments_of_their_built_in():
    assert xr_geos.FileAccessError(28, "No space left").errno == 28
    assert xr_geos.MissingDependencyError("No zarr.", name="zarr").name == "zarr"


def test_a_warning_points_past_xarray_at_the_users_line(tmp_path):
    for day in ("2020-01-01", "2020-01-03"):
        xr_geos.samples.write_granule("M2T1NXSLV", day, tmp_path, variables=["T2M"])
    ds = xr_geos.open_collection("M2T1NXSLV", root=tmp_path, missing="nan")
    line = inspect.currentframe().f_lineno + 2
    with pytest.warns(xr_geos.GeosWarning, match="filled with NaN") as caught:
        xr.Dataset.load(ds)
    assert (caught[0].filename, caught[0].lineno) == (__file__, line)


def test_a_thread_without_the_users_code_can_warn():
    thread = threading.Thread(target=warn, args=["Something is amiss."])

    def run():
        thread.start()
        thread.join()

    with pytest.warns(xr_geos.GeosWarning, match="amiss"):
        run()
