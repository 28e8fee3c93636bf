"""Cut and damaged copies of synthetic HDF4 files: an error of ours, and never a crash."""

import contextlib
import json
import os
import random
import signal
import struct
import subprocess
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from xr_geos import samples
from xr_geos.backend import GeosBackend
from xr_geos.conventions.hdf_eos import ecs_identity
from xr_geos.errors import BadFileError, GeosError
from xr_geos.formats.hdf4 import elements, library
from xr_geos.samples.hdf4 import core_metadata


@pytest.fixture(scope="module")
def granule(tmp_path_factory):
    folder = tmp_path_factory.mktemp("damage")
    return samples.write_granule(
        "GEOS5_inst2d_met_x", "2007-07-20", folder, variables=["PS", "T2M"]
    )


def places(path, *tags):
    with open(path, "rb") as file:
        table = elements.read_descriptors("", path.stat().st_size, file)
    return [place for (tag, _), place in table.items() if tag in tags]


def variants(path, kind, seed, count):
    content, rng = path.read_bytes(), random.Random(seed)
    headers = places(path, 106, 701, 720, 1962, 1965, elements.SPECIAL | 702)
    for number in range(count):
        if kind == "cut":
            # The library ends a file with one byte of padding.
            yield content[: number if number < 24 else rng.randrange(len(content) - 1)]
            continue
        changed = bytearray(content)
        offset, length = rng.choice([(4, 1200), rng.choice(headers), rng.choice(headers)])
        for _ in range(rng.randint(1, 3)):
            changed[offset + rng.randrange(length)] = rng.choice([0, 127, 255, rng.randrange(256)])
        yield bytes(changed)


def outcomes(path, kind, seed, count):
    """What came of opening each variant. Any error that is not ours ends the program."""
    warnings.simplefilter("ignore")
    library.PATIENCE_SECONDS = 2
    # Given the engine's name, xarray would spend seconds on importing every other engine.
    whole = xr.open_dataset(path, engine=GeosBackend).load()
    tally = Counter()
    for content in variants(path, kind, seed, count):
        try:
            ds = xr.open_dataset(content, engine=GeosBackend).load()
        except GeosError as error:
            causes = ("crashed", "truncated", "empty", "damaged")
            tally[next((cause for cause in causes if cause in str(error)), "refused")] += 1
        else:
            kept = [name for name in whole if name in ds]
            is_same = all(np.array_equal(ds[name], whole[name], equal_nan=True) for name in kept)
            tally["same numbers" if is_same else "other numbers"] += 1
    return tally


def in_subprocess(*arguments):
    command = [sys.executable, __file__, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_cut_is_called_truncated(granule):
    assert in_subprocess(granule, "cut", 1, 300) == {"empty": 1, "truncated": 299}


def test_damaged_headers_neither_crash_nor_change_numbers(granule):
    tally = in_subprocess(granule, "damage", 1, 50)
    assert tally["damaged"] > 5
    assert "other numbers" not in tally


def test_damaged_compressed_values_are_refused(granule):
    content, rng = granule.read_bytes(), random.Random(3)
    for offset, length in places(granule, elements.COMPRESSED) * 5:
        changed = bytearray(content)
        changed[offset + rng.randrange(length)] ^= 0x10
        with pytest.raises(BadFileError, match="cannot be decoded"):
            xr.open_dataset(bytes(changed), engine="geos").load()


def test_a_crash_of_the_library_is_an_error_and_the_next_file_opens(granule):
    # The library copies a number type into four bytes of stack, however long it is said to be.
    content = granule.read_bytes()
    offset, length = places(granule, 106)[0]
    old, new = struct.pack(">II", offset, length), struct.pack(">II", len(content), 60000)
    with pytest.raises(BadFileError, match="crashed"):
        xr.open_dataset(content.replace(old, new) + b"\x7f" * 60000, engine="geos")
    assert "PS" in xr.open_dataset(granule, engine="geos")


def test_damage_to_one_file_never_shows_in_the_next(granule):
    content = granule.read_bytes()
    whole = xr.open_dataset(content, engine="geos")
    offset, _ = places(granule, elements.VDATA_HEADER)[5]
    for at in range(offset, offset + 20, 2):
        with contextlib.suppress(GeosError):
            xr.open_dataset(content[:at] + b"\x7f" + content[at + 1 :], engine="geos")
        xr.testing.assert_identical(xr.open_dataset(content, engine="geos"), whole)


@pytest.mark.parametrize("garbled", [b"scale\0factor\0\7Attr", b"scale_factor\0\7Atxr"])
def test_a_lost_scale_factor_is_refused(granule, garbled):
    content = granule.read_bytes().replace(b"scale_factor\0\7Attr", garbled, 1)
    with pytest.raises(BadFileError, match="description of PS is garbled"):
        xr.open_dataset(content, engine="geos")


def test_a_library_that_does_not_finish_is_stopped(granule, monkeypatch):
    if not hasattr(signal, "SIGSTOP"):
        pytest.skip("a process cannot be paused here")
    xr.open_dataset(granule, engine="geos")
    paused = library._workers[os.getpid()]._process
    paused.send_signal(signal.SIGSTOP)
    monkeypatch.setattr(library, "PATIENCE_SECONDS", 0.5)
    assert "PS" in xr.open_dataset(granule, engine="geos")
    assert paused.returncode == -signal.SIGKILL


def test_a_child_that_was_killed_is_replaced(granule):
    xr.open_dataset(granule, engine="geos")
    library._workers[os.getpid()]._process.kill()
    assert "PS" in xr.open_dataset(granule, engine="geos")


def test_ecs_parser_survives_fuzzing_and_invents_nothing():
    text, rng = core_metadata("DAS.name.V01", "DLLAPMIS"), random.Random(5)
    pieces = ['"', "=", "(", "\0", "\n", " " * 500, "OBJECT", "END_OBJECT", "VALUE", "é", text]
    identified = 0
    for _ in range(2000):
        changed = text
        for _ in range(rng.randint(1, 5)):
            at = rng.randrange(len(changed) + 1)
            changed = changed[:at] + rng.choice(pieces) + changed[at + rng.choice([0, 1, 30]) :]
        found = ecs_identity(changed)
        assert all(value and value in "".join(changed.split()) for value in found.values())
        identified += found.get("ShortName") == "DLLAPMIS"
    assert 200 < identified < 2000


if __name__ == "__main__":
    print(json.dumps(outcomes(Path(sys.argv[1]), sys.argv[2], *map(int, sys.argv[3:]))))
