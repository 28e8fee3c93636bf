"""Seeded fuzzing of our own parsers: each must answer, or raise one of our errors.

The station reader, ECS metadata, cache entries and file headers are fuzzed beside their own tests.
`XR_FUZZ_EXAMPLES=20000 pytest tests/test_fuzz.py` runs longer.
"""

import contextlib
import os
import zlib

import cf_units
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xr_geos
from xr_geos.common.dates import parse_span
from xr_geos.common.units import respell
from xr_geos.conventions import history
from xr_geos.conventions.identity import identify
from xr_geos.conventions.times import read_time_units
from xr_geos.formats import chunks as decoder
from xr_geos.formats.chunk_index import ChunkIndex
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.formats.raw import RawFile, RawVariable
from xr_geos.products.registry import parse_name
from xr_geos.sources.bad_files import detect_format
from xr_geos.sources.files import MemoryFile
from xr_geos.sources.web import addresses

fuzz = settings(max_examples=int(os.environ.get("XR_FUZZ_EXAMPLES", 300)))
SCRAPS = st.sampled_from(
    [*"0019.:_-+/[]%? T^()", "99", "0000", "\n", "\0", "٣", "²", "é", "%5B", ""]
)


@st.composite
def mutated(draw, *seeds):
    text = draw(st.sampled_from(seeds))
    for _ in range(draw(st.integers(0, 4))):
        at = draw(st.integers(0, len(text)))
        text = text[:at] + draw(SCRAPS) + text[at + draw(st.integers(0, 2)) :]
    return text


@fuzz
@given(
    mutated(
        "MERRA2_400.tavg1_2d_slv_Nx.20200229.nc4",
        "GEOS.fp.fcst.inst3_3d_asm_Np.20131001_12+20131005_1500.V01.nc4",
        "d5_tc4_01.inst3d_met_p.20070701_00z+20070701_0300z.hdf",
        "DAS.ops.asm.tavg3d_dyn_v.GEOS510.20070701_0000.V01.hdf",
        "DAS.flk.asm.tsyn2d_mis_x.AM100.2001030100.2001030121.V01",
        "sgp180varanal3drucC1.c1.20110422.000000.nc",
        "GEOS.it.asm.slv_tavg_1hr_glo_L576x361_slv.2018-01-01T0030.nc4",
        "run.tavgU_2d_slv_Nx.diurnal.201801.nc4",
    )
)
def test_file_names(text):
    name = parse_name(text)
    identify(RawFile(text, {}, {}, ()))
    if name and name.start is not None and "%" not in text:
        assert str(name.start)[:4] in text


@fuzz
@given(mutated("Hyrax https://host/a.nc4?T[1:2:5][3:4],lat[3:4]", "x?dap4.ce=/T%5B0:2%5D%5B%5D"))
def test_opendap_history(text):
    variable = RawVariable(("time", "lat"), (3, 2), np.dtype("f4"), {}, None)
    raw = RawFile("a.nc", {"history": text}, {"T": variable}, ("T",))
    positions = history.granule_positions(raw, "time", 24)
    assert positions is None or (len(positions) == 3 and 0 <= positions[0] < positions[-1] < 24)


@fuzz
@given(
    mutated("K m+2 kg-1 s-1", "kg/kg/s", "W/m^2", "kg/(m2 s)", "m s-1", "1e-9", "mm/day", "m**2")
)
def test_respelling_never_changes_what_udunits_reads(text):
    result = respell(text)
    assert result is None or respell(result) == result
    with contextlib.suppress(ValueError), cf_units.suppress_errors():
        before = cf_units.Unit(text)
        if result and "\0" not in text and not before.is_unknown() and "m-3 m-3" not in text:
            assert before.is_convertible(result) or before.is_no_unit(), result
            assert before.is_no_unit() or before.convert(1.0, result) == pytest.approx(1)


@fuzz
@given(
    mutated(
        "minutes since 2020-01-01 00:30:00",
        "days since 1-1-1 00:00:0.0",
        "s since 1970-1-1T0:0 +01:00",
    ),
    st.floats(),
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_time_units(text, value):
    units = read_time_units({"units": text})
    times = units.decode(np.array([value])) if units else None
    assert times is None or "1700" <= str(times[0]) < "2251"


@fuzz
@given(
    mutated(
        "2020-02-29T06:30:00+05:30", "20200229", "2020", "29 Feb 2020", "2020/2/29 6", "03/04/2020"
    )
)
def test_dates(text):
    with contextlib.suppress(xr_geos.BadRequestError):
        first, last = parse_span(text, text)
        assert np.timedelta64(0, "s") <= last - first < np.timedelta64(366, "D")


@fuzz
@given(mutated("https://me:pw@host:80/a?b=c&X-Amz-Signature=abc", "s3://key:se/cret@bucket/a"))
def test_setting_secrets_aside_twice_changes_nothing(text):
    clean = addresses.redacted(text)
    assert addresses.redacted(clean) == clean


@fuzz
@given(
    st.sampled_from([b"", b"\x89HDF\r\n\x1a\n", b"CDF", b"<html><title>", b"{"]),
    st.binary(max_size=90),
)
def test_first_bytes(start, rest):
    with contextlib.suppress(xr_geos.BadFileError):
        assert detect_format("a", start + rest, len(start + rest)) in ("hdf5", "classic", "hdf4")


@fuzz
@given(st.integers(0, 3), st.integers(-40, 400), st.integers(-40, 400), st.integers(1, 6))
def test_the_decoder_with_damaged_offsets_sizes_and_shapes(chunk, moved, grown, rows):
    values = np.random.default_rng(0).random((4, 4, 8), "f4")
    pieces = [
        zlib.compress(np.frombuffer(v.tobytes(), "u1").reshape(-1, 4).T.tobytes()) for v in values
    ]
    sizes = np.array([len(piece) for piece in pieces])
    offsets = np.cumsum(sizes) - sizes + 50
    places = set(offsets.tolist()) - {offsets[chunk]}
    offsets[chunk] += moved
    sizes[chunk] = max(sizes[chunk] + grown, 1)
    if offsets[chunk] in places:  # Another chunk's place: the chunk table's check catches that.
        return
    index = ChunkIndex(
        (1, rows, 8), np.dtype("<f4"), True, True, offsets.reshape(4, 1, 1), sizes.reshape(4, 1, 1)
    )
    out = np.empty((4, rows, 8), "f4")
    with contextlib.suppress(xr_geos.BadFileError):
        ChunkedStorage(MemoryFile(bytes(50) + b"".join(pieces)), "a", index).read(
            tuple(map(range, out.shape)), out
        )
        np.testing.assert_array_equal(out, values)


BOUND = st.none() | st.integers(-9, 9) | st.sampled_from([2**62, -(2**63)])
SLICES = st.builds(slice, BOUND, BOUND, st.sampled_from([None, 1, -1, 2, 2**62, -(2**62)]))


@pytest.mark.skipif(not decoder.HAS_COMPILED_LOOP, reason="installed without a C compiler")
@fuzz
@given(
    st.tuples(SLICES, SLICES),
    st.tuples(SLICES, SLICES) | st.none(),
    st.sampled_from([64, 64, 63, 0, 128]),
)
def test_the_compiled_loop_stays_inside_its_buffers(taken, target, length):
    values = np.arange(16, dtype="f4").reshape(4, 4)
    chunk = (np.frombuffer(values.tobytes(), "u1").reshape(-1, 4).T.tobytes() * 2)[:length]
    target = target or tuple(slice(n) for n in values[taken].shape)
    margin = np.full((12, 12), -1, "f4")
    expected = margin.copy()
    if decoder.place_float32(
        [chunk], [(taken, target)], (4, 4), margin[4:8, 4:8], np.empty(0, "f4")
    ):
        assert length == 64
        expected[4:8, 4:8][target] = values[taken]
    np.testing.assert_array_equal(margin, expected)
