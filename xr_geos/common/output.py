"""Writing a result so that its final name never holds half of it."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from xr_geos.errors import Advice, FileAccessError, GeosError, Option, OutputExistsError


@contextmanager
def atomic_output(
    target: str | os.PathLike[str], *, overwrite: bool = False, scratch_folder: Path | None = None
) -> Iterator[Path]:
    """Yield a scratch path beside `target`, and rename it into place if the block succeeds.

    The block may make a file or a folder there. A `scratch_folder` must be on the same disk.
    """
    # Through a link, as a shell would write: what it points to is what is replaced.
    final = Path(os.path.realpath(os.path.expanduser(target)))
    scratch = (scratch_folder or final.parent) / f".{secrets.token_hex(6)}.partial"
    with explained_write(final):
        refuse_existing(final, overwrite)
        final.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield scratch
            is_in_place = not overwrite and _link_if_free(scratch, final)
            if not is_in_place:
                # Another writer may have taken the name in the meantime.
                refuse_existing(final, overwrite)
                _move_into_place(scratch, final)
        finally:
            _remove(scratch)


@contextmanager
def explained_write(target: Path) -> Iterator[None]:
    """Turn the system's refusal to write into an error that names the target."""
    try:
        yield
    except OSError as error:
        if isinstance(error, GeosError):
            raise
        raise FileAccessError(
            f"Could not write {target}: {error.strerror or error}.",
            advice=["Check the free space and permissions there, then try again."],
        ) from error


def refuse_existing(final: Path, overwrite: bool) -> None:
    """Raise if something has that name already, unless it may be overwritten."""
    if final.exists() and not overwrite:
        option = Option("overwrite", True)
        raise OutputExistsError(
            f"{final} already exists.",
            advice=[Advice("Choose another name, or ask to overwrite it (", option, ").")],
        )


def _link_if_free(scratch: Path, final: Path) -> bool:
    """Give a file its name only if that is free, in one step, so that of two writers one fails."""
    try:
        os.link(scratch, final)
    except OSError:  # It is taken; or this is a folder, or a file system that has no links.
        return False
    return True


def _move_into_place(scratch: Path, final: Path) -> None:
    """Rename `scratch` to `final`. The only folder that it may replace is a Zarr store."""
    if not final.is_dir():
        os.replace(scratch, final)
        return
    is_store = (final / "zarr.json").exists() or (final / ".zgroup").exists()
    if not (is_store and scratch.is_dir()):
        raise OutputExistsError(
            f"{final} is a folder that holds other things.", advice=["Name a new path."]
        )
    # A folder cannot be replaced in one step, so the old one goes only once the new is in place.
    old = scratch.with_suffix(".old")
    os.replace(final, old)
    try:
        os.replace(scratch, final)
    except OSError:
        os.replace(old, final)
        raise
    _remove(old)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    elif path.exists():
        path.unlink()
