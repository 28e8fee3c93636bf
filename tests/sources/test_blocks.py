"""Reading a remote header block by block."""

import pytest

from xr_geos.sources.access import Access
from xr_geos.sources.remote import RemoteFile


def test_a_reader_that_holds_a_lock_is_started_again_and_its_own_errors_pass(url):
    source, tries = RemoteFile(url, Access()), []

    def read(file):
        tries.append(file.seek(300_000))
        return file.read(4)

    assert len(source.inspect(read, may_wait=False)) == 4
    assert len(tries) == 2
    failures = iter([ZeroDivisionError])

    def fail_once(_):
        for failure in failures:
            raise failure

    with pytest.raises(ZeroDivisionError):
        source.inspect(fail_once)
