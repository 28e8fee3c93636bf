"""What saving granules fetches from their server, worked out from a few of them."""

from collections.abc import Callable, Sequence

import xarray as xr

from xr_geos.formats import open_raw
from xr_geos.saving.transfer import Original
from xr_geos.sources.bad_files import HEAD_BYTES
from xr_geos.sources.files import Source
from xr_geos.sources.locations import AlreadyOpen, Location, Url
from xr_geos.sources.remote import RemoteFile
from xr_geos.sources.traffic import MeteredFile, Traffic
from xr_geos.sources.web.http import usual_redirects
from xr_geos.time_major.reading_cost import reading_cost

#: A subset's granule is asked about, then opened to be checked, and then opened to be read.
_OPENINGS_FOR_SUBSET = 3


def whole_traffic(sampled: Sequence[Original], count: int) -> Traffic:
    """Estimate the copying of `count` granules, which are like the `sampled` ones."""
    mean_size = sum(original.size or 0 for original in sampled) / len(sampled)
    url = sampled[0].url
    requests = 1 + usual_redirects(url)
    asking_about = Traffic(HEAD_BYTES, requests)
    if not url.lower().startswith("http"):
        # Importing fsspec is slow, and a web server does without it.
        from xr_geos.sources.filesystems import requests_for_file

        requests = requests_for_file(mean_size)
    return (asking_about + Traffic(mean_size, requests)) * count


def subset_traffic(
    model: Original, count: int, open_subset: Callable[[Location], xr.Dataset]
) -> Traffic:
    """Estimate the saving of a part of each of `count` granules, which are like `model`."""
    location = Url(model.url, model.access)
    opened = location.open()
    openings = Traffic(HEAD_BYTES, 1 + usual_redirects(model.url)) * _OPENINGS_FOR_SUBSET
    if not isinstance(opened, Source):
        open_raw(opened)
        return (openings + opened.traffic + _values_traffic(open_subset(location))) * count
    # The model's header, or all of it, is in the cache from now on.
    if isinstance(opened, RemoteFile) and opened.comes_whole:
        return openings * count + Traffic(opened.size) * (count - 1)

    metered = MeteredFile(opened)
    open_raw(metered)
    values = _values_traffic(open_subset(AlreadyOpen(metered)))
    # The header's first request is one of the openings.
    header = metered.traffic + Traffic(requests=-1)
    return (openings + values) * count + header * (count - 1)


def _values_traffic(subset: xr.Dataset) -> Traffic:
    cost = reading_cost(subset, advises=False)
    return Traffic(cost.bytes, cost.requests)
