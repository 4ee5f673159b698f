"""The folder that receives the report. Only files that an earlier run wrote are replaced."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from .._errors import InputError
from . import report
from .paper import Reproduction

# Name: how our own file begins, and what makes its text.
_FILES = {
    "report.html": (report.HTML_OPENING, report.as_html),
    "checks.csv": (",".join(report.COLUMNS) + "\n", report.as_csv),
}


def prepare(location: str) -> Path:
    """Create the folder, and make sure that the report can be written there."""
    if not location or "://" in location:
        raise InputError(
            f"--out must be a folder on this machine, such as report; got {location!r}."
        )
    folder = Path(location).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        _refuse_foreign_files(folder)
    except FileExistsError:
        raise InputError(f"--out must be a folder, but {folder} is a file.") from None
    except OSError as error:
        raise InputError(f"Cannot write in {folder}: {error.strerror}. Choose another.") from None
    return folder


def write(folder: Path, results: Sequence[Reproduction]) -> list[Path]:
    _refuse_foreign_files(folder)  # again, because the run took a while
    # Finished files are moved into place, so that an interruption leaves the old ones whole.
    with tempfile.TemporaryDirectory(dir=folder, prefix=".reproduce-") as drafts:
        for name, (_, text_fn) in _FILES.items():
            Path(drafts, name).write_text(text_fn(results), encoding="utf-8", newline="")
        return [Path(drafts, name).replace(folder / name) for name in _FILES]


def _refuse_foreign_files(folder: Path) -> None:
    for name, (opening, _) in _FILES.items():
        path = folder / name
        if os.path.lexists(path) and not _begins_with(path, opening.encode()):
            raise InputError(
                f"{path} was not written by this command, so it is left alone. Move it, or choose "
                "another --out."
            )


def _begins_with(path: Path, opening: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(opening)) == opening
