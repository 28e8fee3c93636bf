import json
import shutil
import subprocess
import sys

import h5py

from xr_geos import samples


def test_check_finds_each_kind_of_problem(tmp_path, cli):
    days = samples.write_archive(
        "M2T1NXSLV", "2020-01-01", "2020-01-09", tmp_path, variables=["PS"]
    )
    code, output, _ = cli("check", tmp_path)
    assert (code, output.splitlines()[-1]) == (0, "Files checked: 9. Problems: none.")

    days[1].unlink()
    days[2].write_text("<html><title>Earthdata Login</title></html>")
    days[3].write_bytes(days[3].read_bytes()[:-1])
    days[4].write_bytes(b"")
    shutil.copy(days[5], f"{days[5]}.nc4")
    shutil.copy(days[0], days[6])
    with h5py.File(days[7]) as file:
        offset = file["PS"].id.get_chunk_info(3).byte_offset
    with days[7].open("r+b") as file:
        file.seek(offset + 20)
        file.write(b"damage")
    code, output, _ = cli("check", tmp_path, "--values", "--json")
    problems = json.loads(output)["problems"]
    assert code == 1
    assert {p["kind"]: p["files"][0] for p in problems if p["files"]} == {
        kind: str(days[number])
        for number, kind in enumerate(
            ["page", "truncated", "empty", "duplicate", "mismatch", "damaged"], 2
        )
    }
    assert "2020-01-02 to 2020-01-05" in next(p["message"] for p in problems if p["kind"] == "gap")


def test_user_errors_have_an_exit_code_and_no_traceback(tmp_path, cli):
    assert "no data file" in cli("check", tmp_path)[2]
    command = [sys.executable, "-m", "xr_geos"]
    result = subprocess.run([*command, "info", tmp_path / "absent"], capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("\n")) == (1, 1)
    assert subprocess.run([*command, "nonsense"], capture_output=True).returncode == 2
