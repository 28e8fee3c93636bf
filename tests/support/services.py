"""Stand-ins for Giovanni and for GMAO's Zarr bucket. All of their values are synthetic."""

import json
import re
import zlib

import numpy as np
import xarray as xr

from tests.support.servers import Server

#: The fields of the stand-in: their units as granules spell them, and the size of their values.
FIELDS = {
    "M2T1NXSLV": {
        "T2M": ("K", 280),
        "PS": ("Pa", 98000),
        "TO3": ("Dobsons", 300),
        "U10M": ("m s-1", 3),
        "V10M": ("m s-1", 2),
        "U50M": ("m s-1", 6),
        "V50M": ("m s-1", 4),
    },
    "M2T1NXRAD": {"SWGDN": ("W m-2", 200), "ALBEDO": ("1", 0.2)},
    "M2T1NXFLX": {"PRECTOT": ("kg m-2 s-1", 2e-5), "PRECTOTCORR": ("kg m-2 s-1", 3e-5)},
    "M2I1NXLFO": {"TLML": ("K", 281)},
    "M2SDNXSLV": {"T2MMAX": ("K", 290)},
    "M2IMNXASM": {"DISPH": ("m", 8), "T2M": ("K", 279)},
}


def true_values(esdt, name, stamps, lat, lon):
    """What the stand-in holds, before it rounds to six digits. No two neighbours are alike."""
    hours = np.asarray(stamps, "M8[h]").astype("f8")
    phase = zlib.crc32(name.encode()) % 7 + 1.3 * lat + 0.7 * lon
    return (FIELDS[esdt][name][1] * (1 + 0.1 * np.sin(0.37 * hours + phase))).astype("f4")


class Giovanni(Server):
    """The time-series service, with a record from `first` to `last`.

    `edit` is given each answer's header and rows, as a dict and a list, and may change them.
    """

    token = "giovanni-token"

    def __init__(self, first="1980-01-01", last="2024-12-31"):
        super().__init__()
        self.first = np.datetime64(first, "s")
        self.last = np.datetime64(f"{last}T23:59:59")
        self.edit = None
        #: The field's id, the latitude, the longitude and the span of each request.
        self.asked = []

    def environment(self):
        return {"EARTHDATA_TOKEN": self.token, "XR_GEOS_EARTHDATA_HOSTS": self.url}

    def answer(self, request):
        if not request.path.startswith("/timeseries?"):
            return request.reply(404, b'{"message":"Not Found"}')
        if request.headers.get("Authorization") != f"Bearer {self.token}":
            return request.reply(403, _refusal("401", "Bad or missing token", "Token is invalid"))
        query = request.query
        esdt, _, name = query["data"].partition("_5_12_4_")
        lat, lon = json.loads(query["location"])
        self.asked.append((query["data"], lat, lon, query["time"]))
        if name not in FIELDS.get(esdt, ()):
            refusal = _refusal("400", "Bad or missing input", "Data parameter is invalid")
            return request.reply(403, refusal)
        stamps = self._stamps(esdt, *map(np.datetime64, query["time"].split("/")))
        if not stamps.size:
            text = f"Data, {query['data']}, was not found for the requested time range "
            return request.reply(404, f"{text}{query['time']}.".encode())
        nearest = (round(lat / 0.5) * 0.5, round(lon / 0.625) * 0.625)
        return request.reply(200, self.table(esdt, name, stamps, *nearest))

    def table(self, esdt, name, stamps, lat, lon):
        values = true_values(esdt, name, stamps, lat, lon)
        times = [text.replace("T", " ") for text in np.datetime_as_string(stamps, "m").tolist()]
        rows = [f"{time},{value:g}" for time, value in zip(times, values.tolist(), strict=True)]
        header = {
            "prod_name": f"{esdt}.5.12.4",
            "doi": "10.5067/SYNTHETIC",
            "param_short_name": name,
            "param_name": f"Synthetic {name}, time average",
            "unit": FIELDS[esdt][name][0],
            "undef": "1e+15",
            "begin_time": f"{times[0]}:00",
            "end_time": f"{times[-1]}:00",
            "lat": lat,
            "lon": lon,
            "lat_resolution": 0.5,
            "lon_resolution": 0.625,
            "mean": f"{values.mean():.4e}",
            "Request_time": "2025-01-01 00:00:00",
        }
        if self.edit:
            self.edit(header, rows)
        lines = [f"{key},{value}" for key, value in header.items()]
        return "\n".join([*lines, "", "Timestamp (UTC),Data", *rows, ""]).encode()

    def _stamps(self, esdt, first, last):
        first = max(first, self.first)
        last = min(last, self.last)
        if re.match("M2.M", esdt):
            unit, minutes = "M", 0
        elif esdt.startswith("M2SD"):
            unit, minutes = "D", 720
        else:
            unit, minutes = "h", 30 if esdt.startswith("M2T") else 0
        starts = np.arange(first.astype(f"M8[{unit}]"), last.astype(f"M8[{unit}]") + 1)
        stamps = starts.astype("M8[s]") + np.timedelta64(minutes, "m")
        return stamps[(stamps >= first) & (stamps <= last)]


def _refusal(code, message, context):
    return json.dumps({"code": code, "message": message, "context": context}, indent=2).encode()


def write_gmao_store(path, stamps, fields, units=None):
    """Write a small store as GMAO's are: Zarr 2, consolidated, with names in lower case.

    `fields` have the shape (time, 7, 9). The grid starts at 40 N, 1 W, and a chunk is 10 x 4 x 4.
    """
    dims = ("time", "lev", "lat", "lon")
    variables = {
        name: (dims, values[:, None], {"units": (units or {}).get(name, "mol mol-1")})
        for name, values in fields.items()
    }
    coords = {
        "time": np.asarray(stamps, "M8[ns]"),
        "lev": [1.0],
        "lat": 40 + 0.25 * np.arange(7),
        "lon": -1 + 0.25 * np.arange(9),
    }
    encoding = {name: {"chunks": (10, 1, 4, 4)} for name in fields}
    encoding["time"] = {"chunks": (25,)}
    dataset = xr.Dataset(variables, coords)
    dataset.to_zarr(path, mode="w", zarr_format=2, consolidated=True, encoding=encoding)
