"""Holds the code to each release's interface. A release's folder is never edited."""

import dataclasses
import hashlib
import inspect
import json
import re
from pathlib import Path

import pytest

from tests.release import surface
from tests.support.examples import commands, run_python
from xr_geos.cli.main import _parser

HERE = Path(__file__).parent
#: Of all the files in each release's folder. To make a test pass by editing one is to break this.
DIGESTS = {"0daca44": "44f8537cdfa9ec7c", "acd3bd6": "b78e99bc1a888fea"}
LINES = [
    line
    for release in DIGESTS
    for line in (HERE / release / "public_surface.txt").read_text("utf-8").splitlines()
]
PAGES = [page for release in DIGESTS for page in sorted((HERE / release / "examples").iterdir())]
_NAME = re.compile(r"xr-geos \w+|[\w. ]+?(?=[:(]| <|$)")


@pytest.mark.parametrize("release", DIGESTS)
def test_the_record_of_a_release_is_untouched(release):
    files = sorted((p for p in (HERE / release).rglob("*") if p.is_file()), key=Path.as_posix)
    digest = hashlib.sha256(b"".join(path.name.encode() + path.read_bytes() for path in files))
    assert digest.hexdigest()[:16] == DIGESTS[release]


def signature_breaks(released, function):
    """How a call that fitted the released signature could fail, or mean something else, now."""
    names = {}
    exec(f"def released{released}: pass", names)
    then = inspect.signature(names["released"]).parameters
    now = inspect.signature(function).parameters
    for place, (name, old) in enumerate(then.items()):
        new = now.get(name)
        if new is None:
            yield f"{name} is gone"
        elif old.default is not old.empty and repr(new.default) != repr(old.default):
            yield f"the default of {name} has changed"
        elif old.kind is old.POSITIONAL_OR_KEYWORD and list(now).index(name) != place:
            yield f"{name} has moved"
        elif new.kind not in (old.kind, new.POSITIONAL_OR_KEYWORD):
            yield f"{name} is passed in another way"
    for name, new in now.items():
        is_optional = new.default is not new.empty or new.kind is new.VAR_KEYWORD
        if name not in then and not is_optional:
            yield f"{name} is newly required"


def breaks(line, things, options):
    name = _NAME.match(line)[0]
    rest = line.removeprefix(name)
    if name.startswith("xr-geos "):
        have = {word for spelled in options.get(name.split()[1], ()) for word in spelled.split("/")}
        return [f"{word} is gone" for word in re.findall(r"[^ /]+", rest) if word not in have]
    if name not in things:
        return ["it is gone"]
    thing = things[name]
    if rest.startswith("("):
        return list(signature_breaks(rest, thing))
    if rest.startswith(":"):
        released, fields = rest[1:].split(), [field.name for field in dataclasses.fields(thing)]
        return [] if fields[: len(released)] == released else ["its fields have changed"]
    bases = [base.__name__ for base in getattr(thing, "__mro__", ())]
    return [f"it is no {base}" for base in rest.split()[1:] if base not in bases]


def test_every_released_name_argument_default_and_flag_is_kept():
    things, options = surface.things(), surface.details()["options"]
    assert {line: found for line in LINES if (found := breaks(line, things, options))} == {}


@pytest.mark.parametrize(
    ("line", "is_broken"),
    [
        ("f(a, b=1, *, c='x')", False),
        ("f(a)", False),
        ("f(a, *, b=1)", False),
        ("g(a)", True),
        ("f()", True),
        ("f(a, b=2)", True),
        ("f(a, b=1, c='x')", True),
        ("f(b, a)", True),
        ("f(a, *, d=None)", True),
        ("Error < ValueError", False),
        ("Error < OSError", True),
        ("Record: a", False),
        ("Record: b a", True),
        ("xr-geos run -o/--output", False),
        ("xr-geos run -q/--output", True),
        ("xr-geos walk -o", True),
    ],
)
def test_the_comparison_tells_a_break_from_an_addition(line, is_broken):
    things = {
        "f": lambda a, b=1, *, c="x": None,
        "Error": UnicodeError,
        "Record": dataclasses.make_dataclass("Record", ["a", "b"]),
    }
    assert bool(breaks(line, things, {"run": ["-o/--output", "--new"]})) == is_broken


@pytest.mark.parametrize("release", DIGESTS)
def test_options_records_and_entry_points_keep_their_meaning(release):
    then = json.loads((HERE / release / "details.json").read_text("utf-8"))
    now = surface.details()
    assert then["entry points"].items() <= now["entry points"].items()
    for record, defaults in then["records"].items():
        assert defaults.items() <= now["records"][record].items()
    # What takes more values than it did still takes what it did.
    wider = {None: (None, "?", "+", "*"), "?": ("?", "*"), "+": ("+", "*"), 4: (4, "+")}
    for command, options in then["options"].items():
        current = now["options"][command]
        for name, old in options.items():
            new, where = current[name], f"{command} {name}"
            assert new["default"] == old["default"], where
            assert new["nargs"] in wider.get(old["nargs"], [old["nargs"]]), where
            assert new["choices"] is None or set(old["choices"]) <= set(new["choices"]), where
        required = {name for name, option in current.items() if option["required"]}
        assert required <= {name for name, option in options.items() if option["required"]}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: f"{page.parts[-3]}-{page.stem}")
def test_the_released_examples_still_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text("utf-8")
    parsed = [_parser().parse_args(words) for words in commands(text)]
    assert run_python(text, page.name) or parsed
