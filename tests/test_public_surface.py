"""The public surface is deliberate: a change to it shows in `public_surface.txt`.

`tests/release/` holds the code to what was released.
"""

import hashlib
import zlib
from pathlib import Path

import xr_geos
from tests.release import surface
from xr_geos.sources.cache import Cache

RECORDED = Path(__file__).with_name("public_surface.txt")


def test_the_public_surface_is_the_recorded_one():
    assert surface.lines() == RECORDED.read_text(encoding="utf-8").splitlines()


def test_every_error_is_ours_and_a_built_in():
    errors = [getattr(xr_geos, name) for name in xr_geos.__all__ if name.endswith("Error")]
    for error in set(errors) - {xr_geos.GeosError}:
        assert issubclass(error, xr_geos.GeosError)
        assert issubclass(error, OSError | ValueError | ImportError | RuntimeError)


def test_a_cache_entry_of_format_1_is_read(tmp_path):
    """Written out here by the format's description, so that the reader cannot drift from it."""
    body = b'{"version": "v", "size": 4099, "block": 4096, "blocks": [1]}\nabc'
    path = tmp_path / "xr-geos-v1/headers" / hashlib.sha256(b"http://a/b").hexdigest()[:40]
    path.parent.mkdir(parents=True)
    path.write_bytes(b"xr-geos headers 1\n" + zlib.crc32(body).to_bytes(4, "big") + body)
    assert Cache.at(tmp_path).load_headers("http://a/b", "v", 4099) == {1: b"abc"}
