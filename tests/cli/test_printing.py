import datetime as dt
import json
from pathlib import Path

import numpy as np

from xr_geos.cli.shared import print_fields, print_json, print_table


def test_table_aligns_columns(capsys):
    print_table(("name", "n"), [("a", 10), ("longer", None)])
    assert capsys.readouterr().out == "NAME    N\na       10\nlonger\n"


def test_fields_leave_out_the_unknown_but_not_zero(capsys):
    print_fields({"Gaps": 0, "DOI": None, "Title": "x"})
    assert capsys.readouterr().out == "Gaps:   0\nTitle:  x\n"


def test_json_is_strict_whatever_numpy_hands_it(capsys):
    times = np.array(["2020-01-01T00:30", "NaT"], "M8[ns]")
    print_json([np.float32("nan"), np.arange(2), times, dt.date(2020, 1, 2), Path("a")])
    expected = [None, [0, 1], ["2020-01-01T00:30:00", None], "2020-01-02", "a"]
    assert json.loads(capsys.readouterr().out) == expected
