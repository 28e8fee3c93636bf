"""Chooses the columns that name the rows of a table, for stations and regions alike."""

import re
from collections.abc import Collection, Sequence

#: The titles of a column of stations' names, in order of preference, without spaces or underscores.
STATION_TITLES = (
    "station",
    "stationname",
    "name",
    "site",
    "sitename",
    "location",
    "place",
    "city",
    "label",
    "stationid",
    "siteid",
    "id",
    "code",
)
#: The same for regions.
REGION_TITLES = ("name", "region", "admin", "nameen", "namelong", "shapename", "country", "id")
TIME_WORDS = {"time", "date", "datetime", "timestamp"}
_ID_WORDS = {"id", "code", "number", "no", "num", "usaf", "wban", "wmo", "icao"}


def name_columns(
    titles: Sequence[str],
    rows: Sequence[Sequence[str]],
    usual_titles: Sequence[str],
    *,
    must_differ: bool = True,
    ignored: Collection[int | None] = (),
) -> list[int]:
    """Choose the columns that make up each row's name. There may be none.

    The best column is one with a usual title, or else the one that leads the row. If names
    `must_differ` and it repeats one, the first choice that tells the rows apart is taken instead:
    another such column, a column of ids, all the ids together, or a title that holds "name".
    """
    words = [title_words(title) for title in titles]
    joined_titles = ["".join(each) for each in words]
    usable_columns = [column for column, each in enumerate(words) if each and column not in ignored]

    usual = [joined_titles.index(title) for title in usual_titles if title in joined_titles]
    candidates = list(usual)
    if 0 in usable_columns and TIME_WORDS.isdisjoint(words[0]):
        candidates.append(0)
    if not candidates:
        return []
    best = [candidates[0]]
    if not must_differ:
        return best

    ids = [column for column in usable_columns if is_id_title(titles[column])]
    choices = [[column] for column in candidates + ids]
    choices.append(ids)
    choices += [[column] for column in usable_columns if "name" in words[column]]
    for choice in choices:
        cells = [tuple(row[column] for column in choice) for row in rows]
        names = [name for name in cells if any(name)]
        # An empty column repeats no name, but that is no reason to prefer it to the best.
        is_usable = bool(names) or choice == best
        if is_usable and len(set(names)) == len(names):
            return choice

    # Under a title of names or ids, a repeat is a mistake for the caller to report. Under any
    # other, it shows that the column holds something else, such as a turbine's capacity.
    if usual or 0 in ids or "name" in words[0]:
        return best
    return []


def joined_name(cells: Sequence[str], name_from: Sequence[int]) -> str:
    """Put a row's name together from the chosen columns. It is empty if they are."""
    return "-".join(cells[column] for column in name_from if cells[column])


def is_id_title(title: str) -> bool:
    """Recognise "basin_id" and "Site Number", but not "Number of turbines"."""
    words = title_words(title)
    return not _ID_WORDS.isdisjoint(words) and "of" not in words


def title_words(title: str) -> list[str]:
    """Split a title into words in lower case: "siteName_2" gives "site" and "name"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title)
    # The ordinal sign is a letter to Unicode, but people type it for degrees.
    return re.findall(r"[^\W\d_º]+", spaced.casefold())
