"""What the tests of stores share: small synthetic granules, and an independent reader of them."""

import shutil

import h5py
import numpy as np
import pytest

from xr_geos import samples

#: 9 rows and 12 columns, which neither chunks nor shards divide evenly.
BOX = (0, 40, 7, 44)
FIELDS = ["T2M", "U50M", "V50M", "U10M", "V10M", "DISPH"]


@pytest.fixture(scope="session")
def five_days(tmp_path_factory):
    folder = tmp_path_factory.mktemp("five_days")
    span = ("2020-01-01", "2020-01-05")
    samples.write_archive("M2T1NXSLV", *span, folder, variables=FIELDS, bbox=BOX)
    samples.write_archive("M2T1NXRAD", *span, folder, variables=["SWGDN"], bbox=BOX)
    samples.write_archive("M2C0NXASM", None, None, folder, variables=["PHIS"], bbox=(-5, 35, 9, 50))
    return folder


@pytest.fixture
def granules(five_days, tmp_path):
    return shutil.copytree(five_days, tmp_path / "granules")


@pytest.fixture
def short_blocks(monkeypatch):
    """Blocks of two days, and bands of one shard of 10 x 10 cells."""
    monkeypatch.setattr("xr_geos.saving.store.contents._BLOCK_DAYS", 2)
    monkeypatch.setattr("xr_geos.saving.store.contents._SHARD_CELLS", 10)
    monkeypatch.setattr("xr_geos.saving.store.bands._BAND_BYTES", 1)


def in_granules(folder, name, pattern="*slv*"):
    """Read a field of all the files with h5py."""
    parts = []
    for path in sorted(folder.rglob(f"{pattern}.nc4")):
        with h5py.File(path) as file:
            parts.append(file[name][...])
    return np.concatenate(parts)
