"""After Ctrl-C no request is begun, and later work is not disturbed."""

import signal
import sys
import threading

import dask
import pytest

from tests.support.servers import Server
from xr_geos.common import threads
from xr_geos.sources.web.http import HttpTransport


@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
@pytest.mark.parametrize("in_dask", [False, True])
def test_nested_reads_stop(monkeypatch, in_dask):
    monkeypatch.setenv("XR_GEOS_CONNECTIONS", "2")
    caught = threading.Event()
    running = []
    changed = threading.Condition()

    def answer(request):
        if request.seen is server.log[0]:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        caught.wait(10)
        request.reply(200, b"data")

    def fetch(_):
        running.append(None)
        try:
            HttpTransport(server.url).get()
        finally:
            with changed:
                running.pop()
                changed.notify()

    def read():
        threads.run_each(
            lambda _: threads.run_each(fetch, range(20), network=True), range(8), network=True
        )

    threads.pass_on_dask_interrupts()
    start = dask.delayed(read)().compute if in_dask else read
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with Server(answer) as server:
        server.delay = 0.3  # So that the threads have all been started.
        try:
            with pytest.raises(KeyboardInterrupt):
                start()
        finally:
            signal.signal(signal.SIGINT, previous)
        server.delay = 0
        caught.set()
        with Server(lambda request: request.reply(200)) as other:
            threads.run_each(lambda _: HttpTransport(other.url).get(), range(9), network=True)
        assert len(other.log) == 9
        with changed:
            assert changed.wait_for(lambda: not running, 10)
    assert len(server.log) <= 2
