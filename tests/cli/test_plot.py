import pytest
from matplotlib import image

from xr_geos import samples
from xr_geos.cli.main import main


@pytest.fixture(scope="module")
def granule(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plot")
    return str(samples.write_granule("M2I3NPASM", "2020-01-01", folder, variables=["T"]))


def test_writes_a_picture_and_never_replaces_one_unasked(granule, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", granule, "T"]) == 0
    first = image.imread("T.png")
    assert first.std() > 0.1
    assert main(["plot", granule, "T", "--lon", "30"]) == 1
    assert "--overwrite" in capsys.readouterr().err
    assert main(["plot", granule, "T", "--lon", "30", "--overwrite"]) == 0
    assert image.imread("T.png").tobytes() != first.tobytes()


def test_the_choices_reach_the_title(granule, tmp_path):
    output = tmp_path / "map.svg"
    choices = ["--time", "2020-01-01T06", "--level", "500"]
    assert main(["plot", granule, "t", *choices, "-o", str(output)]) == 0
    assert "500 hPa, 2020-01-01 06:00 UTC" in output.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(["TT"], "Did you mean T?"), (["T", "--level", "501"], "no level 501"),
     (["T", "-o", "map.doc"], ".png, .pdf or .svg")],
)  # fmt: skip
def test_mistakes_leave_nothing_behind(granule, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    assert main(["plot", granule, *arguments]) == 1
    assert message in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
