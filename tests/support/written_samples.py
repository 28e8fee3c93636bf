"""Fixture: each synthetic granule is written once in a run, and copied after that.

Many tests, and the examples of the manual and of the releases, ask for the same granules. A copy
takes a hundredth of the time. Every distinct granule still goes through its real writer.
"""

import hashlib
import os
import pickle
import shutil
import uuid
from contextlib import suppress

import pytest

from xr_geos.samples import granules


def writing_once(write, folder):
    """Wrap one of the samples' writers, so that it keeps in `folder` what it has written."""

    def write_or_copy(granule, path):
        kept = folder / hashlib.sha256(pickle.dumps((granule, granule.style))).hexdigest()
        if kept.exists():
            shutil.copyfile(kept, path)
            return
        write(granule, path)
        # By way of another name, so that no other worker finds half a file.
        partial = shutil.copyfile(path, folder / uuid.uuid4().hex)
        with suppress(PermissionError):  # On Windows, another worker is reading its own copy.
            os.replace(partial, kept)

    return write_or_copy


@pytest.fixture(scope="session", autouse=True)
def samples_written_once(request, tmp_path_factory):
    base = tmp_path_factory.getbasetemp()
    if hasattr(request.config, "workerinput"):
        base = base.parent  # The folder that all of xdist's workers share.
    folder = base / "written-samples"
    folder.mkdir(exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        for format, write in granules._WRITERS.items():
            patch.setitem(granules._WRITERS, format, writing_once(write, folder))
        yield
