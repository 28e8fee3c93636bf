import io
import threading
from functools import cache
from unittest import mock

import dask
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import xr_geos
from tests.support.files import geos
from xr_geos import samples
from xr_geos.common import threads
from xr_geos.formats import chunks as decoder
from xr_geos.formats import open_raw
from xr_geos.formats.chunks import ChunkedStorage
from xr_geos.sources.files import MemoryFile

KNOWN_FILTERS = [{}, {"compression": 1}, {"compression": 4, "shuffle": True}]
OTHER_FILTERS = [{"compression": "lzf"}, {"shuffle": True}, {"compression": 1, "fletcher32": True}]
TYPES = ["<f4", "<f4", "<f4", ">f4", "<f8", ">f8", "<i2", ">i2", "<i4", ">u4", "u1", "<i8"]


@cache  # Hypothesis examines each new strategy at length.
def positions(length):
    bound = st.integers(-length, length) | st.none()
    slices = st.builds(slice, bound, bound, st.sampled_from([1, 1, 1, 2, 3, -1, -2]))
    ranges = slices.map(lambda part: range(length)[part]).filter(len)
    arrays = st.lists(st.integers(0, length - 1), min_size=1, max_size=6).map(np.array)
    return st.one_of(st.just(range(length)), ranges, arrays)


@st.composite
def stored_arrays(draw):
    shape = tuple(draw(st.lists(st.integers(1, 12), min_size=2, max_size=4)))
    dtype = np.dtype(draw(st.sampled_from(TYPES)))
    options = {}
    if draw(st.integers(0, 9)):
        options = {
            "chunks": tuple(draw(st.integers(1, length)) for length in shape),
            "maxshape": tuple(draw(st.sampled_from([n, n, n, None])) for n in shape),
            **draw(st.sampled_from(KNOWN_FILTERS + KNOWN_FILTERS[2:] * 4 + OTHER_FILTERS)),
        }
    if draw(st.booleans()):
        options["fillvalue"] = 7
    random = np.random.default_rng(draw(st.integers(0, 99)))
    values = np.frombuffer(random.bytes(int(np.prod(shape)) * dtype.itemsize), dtype).reshape(shape)
    values = np.where(random.random(shape) < 0.1, 7, values).astype(dtype)
    # Writing only a corner leaves the other chunks unwritten.
    written = tuple(slice(draw(st.sampled_from([n, n, n // 2 + 1, 0]))) for n in shape)
    if "fillvalue" not in options:
        written = ()  # h5py would give zeros, where we give missing values: see test_damage.py.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=draw(st.sampled_from(["earliest", "latest"]))) as file:
        file.create_dataset("a", shape, dtype, **options)[written] = values[written]
    buffer.seek(0, io.SEEK_END)
    buffer.write(bytes(2**17))  # Unlike a file, a BytesIO does not grow when truncated.
    with h5py.File(buffer) as file:
        return buffer.getvalue(), file["a"][...].astype(dtype.newbyteorder("=")), options


@pytest.mark.parametrize("is_compiled", [False, True])
@pytest.mark.filterwarnings("ignore:invalid value")
@settings(max_examples=250)
@given(stored_arrays(), st.data())
def test_any_selection_of_any_layout_equals_h5py(is_compiled, stored, data):
    if is_compiled and not decoder.HAS_COMPILED_LOOP:
        pytest.skip("installed without a C compiler")
    content, expected, _ = stored
    variable = open_raw(MemoryFile(content)).variables["a"]
    key = tuple(data.draw(positions(length)) for length in expected.shape)
    wanted = expected[np.ix_(*key)]
    out, masked = np.empty_like(wanted), np.empty_like(wanted)
    with mock.patch.object(decoder, "HAS_COMPILED_LOOP", is_compiled):
        variable.storage.read(key, out)
        assert out.tobytes() == wanted.tobytes()
        if out.dtype.kind == "f":
            variable.storage.read(key, masked, np.array([7, 1e15], out.dtype))
            np.testing.assert_array_equal(masked, np.where(wanted == 7, np.nan, wanted))

    points = tuple(np.random.default_rng(n).integers(n, size=9) for n in expected.shape)
    picked = np.empty(9, expected.dtype)
    variable.storage.read_points(points, picked)
    assert picked.tobytes() == expected[points].tobytes()


@pytest.mark.parametrize("options", KNOWN_FILTERS + OTHER_FILTERS, ids=str)
def test_our_decoder_takes_the_layouts_that_it_knows(options):
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.create_dataset("a", data=np.ones((40, 40), "f4"), chunks=(20, 20), **options)
    reader = open_raw(MemoryFile(buffer.getvalue())).variables["a"].storage.reader()
    assert isinstance(reader, ChunkedStorage) == (options in KNOWN_FILTERS)


def test_a_chunk_that_skipped_its_filters_is_read_right():
    buffer, plain = io.BytesIO(), np.arange(4, dtype="f4").reshape(2, 2)
    with h5py.File(buffer, "w") as file:
        dataset = file.create_dataset("a", (2, 2), "f4", chunks=(2, 2), compression=1, shuffle=True)
        dataset.id.write_direct_chunk((0, 0), plain.tobytes(), filter_mask=3)
    np.testing.assert_array_equal(
        open_raw(MemoryFile(buffer.getvalue())).variables["a"].values(), plain
    )


def test_a_large_contiguous_array_is_read_in_slabs():
    buffer, values = io.BytesIO(), np.arange(3 * 361 * 576, dtype="f4").reshape(3, 361, 576)
    with h5py.File(buffer, "w") as file:
        file["a"] = values
    source = MemoryFile(buffer.getvalue())
    variable, out = open_raw(source).variables["a"], np.empty((1, 1, 1), "f4")
    np.testing.assert_array_equal(variable.values(), values)
    with mock.patch.object(source, "read_ranges", wraps=source.read_ranges) as reads:
        variable.storage.read((range(2, 3), range(200, 201), range(5, 6)), out)
    assert out.item() == values[2, 200, 5]
    assert sum(length for _, length in reads.call_args.args[0]) < values.nbytes / 20


@pytest.fixture(scope="module")
def full_size(tmp_path_factory):
    folder = tmp_path_factory.mktemp("full")
    return samples.write_granule(
        "M2T1NXSLV", "2020-01-01", folder, variables=["T2M"], full_size=True
    )


@pytest.fixture
def inflating_threads(monkeypatch):
    """The thread of each chunk that is inflated."""
    calls, inflate = [], decoder._inflated

    def noting(index, stored):
        calls.extend([threading.current_thread().name] * len(stored))
        return inflate(index, stored)

    monkeypatch.setattr(decoder, "_inflated", noting)
    yield calls
    xr_geos.set_threads(None)


def test_only_the_touched_chunks_are_decoded(full_size, inflating_threads):
    field = geos(full_size)["T2M"]
    assert not inflating_threads
    field.sel(lat=50, lon=8.125).load()
    assert len(inflating_threads) == 24
    inflating_threads.clear()
    track = {dim: ("point", [0, -1]) for dim in field.dims}
    field.variable[tuple(field.variable.__class__(*index) for index in track.values())].load()
    assert len(inflating_threads) == 2


@pytest.mark.parametrize("count", [1, 3])
def test_the_thread_count_is_kept_to(full_size, inflating_threads, count):
    xr_geos.set_threads(count)
    geos(full_size).load()
    assert min(count, 2) <= len(set(inflating_threads)) <= count


def test_threads_do_not_multiply_under_dask(full_size, inflating_threads):
    xr_geos.set_threads(4)
    with dask.config.set(scheduler="threads", num_workers=2):
        geos(full_size, chunks={"time": 6}).load()
    assert len(inflating_threads) == 24 * 16
    assert not [name for name in inflating_threads if name.startswith("xr-geos")]


def test_the_thread_count_comes_from_the_environment_and_is_checked(monkeypatch):
    monkeypatch.setenv("XR_GEOS_THREADS", "5")
    assert threads.thread_count() == 5
    monkeypatch.setenv("XR_GEOS_THREADS", "many")
    with pytest.raises(ValueError, match="XR_GEOS_THREADS=many"):
        threads.thread_count()
    with pytest.raises(xr_geos.BadRequestError, match="not 0"):
        xr_geos.set_threads(0)


def test_the_first_failing_task_is_the_one_reported():
    def work(task):
        if task >= 3:
            raise LookupError(task)

    with pytest.raises(LookupError, match="3"):
        threads.run_each(work, range(50), network=True)
