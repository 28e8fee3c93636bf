"""A loopback server for what a release stored, which depends on a file's address and ETag.

It is reached as a proxy, so that the address is the same whatever port is free.
"""

from tests.support.servers import FileServer

ROOT = "http://granules.invalid"
SPAN = ("M2T1NXSLV", "2020-01-01", "2020-01-02")
FIELDS = ["T2M", "PS"]
BOX = (0, 45, 5, 50)
#: The latitude and longitude of each station in the extracts. Both are grid points.
PLACES = {"Zürich": (47.5, 8.75), "Gironde": (45.0, 0.0)}


class PinnedServer(FileServer):
    cuts_downloads = False

    def version(self, status):
        return f'"pinned-{status.st_size}"'

    def answer(self, request):
        if self.cuts_downloads and request.headers["Range"] == "bytes=0-":
            request.fault, self.always = "short", "reset"
        super().answer(request)
