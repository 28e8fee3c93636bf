import pytest
from matplotlib import image
from matplotlib.figure import Figure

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


def test_several_files_of_one_variable_with_a_scale_of_the_users(tmp_path, monkeypatch):
    paths = samples.write_archive(
        "M2T1NXSLV", "2020-01-01", "2020-01-03", tmp_path, variables="T2M"
    )
    drawn = []
    monkeypatch.setattr(
        Figure, "savefig", lambda figure, path, **_: (drawn.append(figure), path.touch())
    )
    monkeypatch.chdir(tmp_path)
    files = list(map(str, paths))
    assert main(["plot", *files, "--lat", "45", "--lon", "0", "--start", "2020-01-02"]) == 0
    assert len(drawn[0].axes[0].lines[0].get_xdata()) == 48
    scale = ["--vmin", "100", "--vmax", "400", "--cmap", "magma", "--log"]
    assert main(["plot", *files, "T2M", *scale, "--overwrite"]) == 0
    (mesh,) = drawn[1].axes[0].collections
    assert (mesh.cmap.name, mesh.norm(200)) == ("magma", pytest.approx(0.5))
