"""What is installed: the versions, the extras, and the fast paths that are in use."""

import platform
import sys
from importlib import metadata

from packaging.requirements import Requirement

from xr_geos.formats import chunks
from xr_geos.formats.hdf5 import checksum
from xr_geos.sources import files

_PACKAGE = "xr-geos"


def versions() -> dict[str, str]:
    """Return the versions of xr-geos, Python, the system and each required package."""
    found = {
        _PACKAGE: metadata.version(_PACKAGE),
        "Python": f"{platform.python_version()} ({platform.python_implementation()})",
        "System": f"{platform.system()} {platform.release()} {platform.machine()}",
    }
    for requirement in _requirements(extra=""):
        found[requirement.name] = _version_of(requirement)
    return found


def extras() -> dict[str, str]:
    """Return the versions of the packages in each extra that is meant for users."""
    (everything,) = _requirements("all")
    found = {}
    for extra in sorted(everything.extras):
        packages = [each for each in _requirements(extra) if each.name != _PACKAGE]
        states = [f"{each.name} {_version_of(each)}" for each in packages]
        found[extra] = ", ".join(states) or "not available on this system"
    return found


def missing_loops() -> list[str]:
    """Name the compiled loops that this system could have, and that are not in use."""
    missing = []
    if not chunks.HAS_COMPILED_LOOP:
        missing.append("decoding chunks")
    if checksum.lookup3 is checksum.lookup3_in_python:
        missing.append("checking headers")
    # This one is not built for Windows.
    if files.read_spans is None and sys.platform != "win32":
        missing.append("reading spans")
    return missing


def fast_paths() -> dict[str, str]:
    """Say whether the compiled loops and libdeflate are in use, and if not, what that means."""
    loops = "in use"
    if missing := missing_loops():
        loops = (
            f"not in use for {', '.join(missing)}, so reading is slower. "
            "Install a wheel, or install again with a C compiler."
        )

    slow_way = "called from Python for each chunk, so threads gain less"
    if not chunks.HAS_COMPILED_LOOP:
        libdeflate = f"{slow_way}: the compiled loop is absent"
    elif not chunks.libdeflate_functions():
        libdeflate = f"{slow_way}: this build of deflate hides its C functions, as on Windows"
    else:
        libdeflate = "in use, from the compiled loop"
    return {"Compiled loops": loops, "libdeflate": libdeflate}


def _requirements(extra: str) -> list[Requirement]:
    """List what an extra adds on this system, or with "" what is always required."""
    declared = [Requirement(line) for line in metadata.requires(_PACKAGE) or ()]
    always = [each for each in declared if _applies(each, extra="")]
    if not extra:
        return always
    return [each for each in declared if _applies(each, extra) and each not in always]


def _applies(requirement: Requirement, extra: str) -> bool:
    return requirement.marker is None or requirement.marker.evaluate({"extra": extra})


def _version_of(requirement: Requirement) -> str:
    """Return a package's version, with a remark if it is not one that we ask for."""
    try:
        version = metadata.version(requirement.name)
    except metadata.PackageNotFoundError:
        return "is not installed"
    if not requirement.specifier.contains(version, prereleases=True):
        return f"{version} (needs {requirement.specifier})"
    return version
