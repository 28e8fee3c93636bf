"""Headers that are refused before they are read."""

import pytest

from xr_geos import (
    BadFileError,
)
from xr_geos.sources.bad_files import check_shape, detect_format, has_data_signature


def test_headers_that_cannot_be_true(tmp_path):
    with pytest.raises(BadFileError, match="ends inside its header"):
        detect_format("a.nc4", b"\x89HDF\r\n\x1a\n" + bytes(40), 48)
    with pytest.raises(BadFileError, match="over the limit"):
        check_shape("a.nc4", "T", (10_000_001,))
    assert not has_data_signature(str(tmp_path))
