"""Serves the netCDF files of a folder under /opendap/ with pydap: FOLDER PORT.

They are loaded first, because pydap's own netCDF handler fails on a slice.
"""

import sys
from pathlib import Path
from wsgiref.simple_server import WSGIServer, make_server

import netCDF4
from pydap.handlers.lib import BaseHandler
from pydap.model import BaseType, DatasetType


def handler(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        dataset = DatasetType("granule", attributes={"NC_GLOBAL": file.__dict__})
        for name, variable in file.variables.items():
            attributes = variable.__dict__
            dataset[name] = BaseType(name, variable[...], variable.dimensions, attributes)
    return BaseHandler(dataset)


def application(environ, start_response):
    found = handlers.get(environ["PATH_INFO"].rpartition(".")[0])
    if found:
        return found(environ, start_response)
    start_response("404 Not Found", [])
    return [b""]


if __name__ == "__main__":
    handlers = {f"/opendap/{path.name}": handler(path) for path in Path(sys.argv[1]).iterdir()}
    WSGIServer.request_queue_size = 64
    make_server("127.0.0.1", int(sys.argv[2]), application).serve_forever()
