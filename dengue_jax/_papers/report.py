"""The HTML report and the CSV table. Only files that an earlier run wrote are replaced."""

import base64
import csv
import io
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from html import escape
from importlib.metadata import version
from pathlib import Path

from .._errors import InputError
from .._store.tables import export
from .paper import RULES, VERDICTS, Check, Picture, Reproduction, Tabulation

COLUMNS = ("paper", "quantity", "printed", "computed", "verdict")
HTML_OPENING = '<!DOCTYPE html><html lang="en" data-generator="dengue-jax reproduce">'
_TITLE = "Published dengue models, recomputed"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1f23; background: #fff;
  max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3.5rem; padding-top: 1rem; border-top: 2px solid #1b1f23 }
h3 { margin: 2.2rem 0 .4rem }
p, ul { max-width: 50rem }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .7rem; text-align: left; vertical-align: top;
  border-bottom: 1px solid #d8dee4 }
th { background: #f3f5f7 }
.checks { width: 100% }
.checks td:first-child { width: 30%; min-width: 11rem }
.checks td:last-child { width: 36%; min-width: 16rem }
.checks :is(th, td):is(:nth-child(2), :nth-child(3)), .values :is(th, td):not(:first-child) {
  text-align: right; white-space: nowrap }
.verdict { padding: .05rem .5rem; border-radius: .3rem; white-space: nowrap }
.agrees { background: #d7f0dc } .differs { background: #ffe2b8 } .cannot { background: #e3e6ea }
figure { margin: 1.5rem 0; break-inside: avoid }
img { max-width: 100% }
figcaption { font-size: 14px; color: #444c56; max-width: 50rem }
"""


def as_csv(results: Sequence[Reproduction]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(COLUMNS)
    writer.writerows(
        (result.paper.key, x.quantity, x.printed, x.computed_text(12), x.verdict)
        for result in results
        for x in result.checks
    )
    return text.getvalue()


def as_html(results: Sequence[Reproduction]) -> str:
    counts = [
        [
            f'<a href="#{escape(x.paper.key)}">{escape(x.paper.title)}</a>',
            *(str(x.count(verdict)) for verdict in VERDICTS),
        ]
        for x in results
    ]
    lines = [
        HTML_OPENING,
        '<head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_TITLE}</title><style>{_STYLE}</style></head><body><h1>{_TITLE}</h1>",
        f"<p>Computed by dengue-jax {escape(version('dengue-jax'))} from each paper's equations "
        "and parameters. Figures and equations keep the paper's numbers, and symbols are those of "
        "the built-in models. The figures are drawn from the papers' descriptions, and are not "
        "compared with the printed images. Printed values come from text copies of the papers, so "
        "a slip in a formula or a digit may belong to the copy and not to the authors.</p>",
        _table("values", ["Paper", *VERDICTS], counts),
        "<h3>How a verdict is reached</h3>",
        _list(RULES),
        *(line for result in results for line in _paper(result)),
        "</body></html>\n",
    ]
    return "\n".join(lines)


def _paper(result: Reproduction) -> Iterator[str]:
    paper = result.paper
    yield f'<h2 id="{escape(paper.key)}">{escape(paper.title)}</h2><p>{escape(paper.citation)}</p>'
    for section in result.sections:
        yield f"<h3>{escape(section.title)}</h3><p>{escape(section.text)}</p>"
        header = ["Quantity", "Printed", "Computed", "Verdict", "Comment"]
        yield _table("checks", header, map(_cells, section.checks))
        yield from map(_exhibit, section.exhibits)
    yield "<h3>Notes on the text</h3>" + _list(paper.misprints)


def _cells(check: Check) -> list[str]:
    texts = map(escape, (check.quantity, check.printed, check.computed_text(8)))
    verdict = f'<span class="verdict {check.verdict.split()[0]}">{check.verdict}</span>'
    return [*texts, verdict, escape(check.explanation)]


def _exhibit(item: Picture | Tabulation) -> str:
    caption = f"<figcaption>{escape(item.caption)}</figcaption>"
    if isinstance(item, Tabulation):
        table = _table("values", item.header, (map(escape, row) for row in item.rows))
        return f"<figure>{caption}{table}</figure>"
    source = "data:image/png;base64," + base64.b64encode(item.png).decode()
    return f'<figure><img alt="{escape(item.caption)}" src="{source}">{caption}</figure>'


def _table(kind: str, header: Sequence[str], rows: Iterable[Iterable[str]]) -> str:
    """`rows` hold HTML already."""
    head = "".join(f"<th>{escape(text)}</th>" for text in header)
    body = "\n".join(f"<tr>{''.join(f'<td>{x}</td>' for x in row)}</tr>" for row in rows)
    return f'<div class="scroll"><table class="{kind}"><tr>{head}</tr>\n{body}</table></div>'


def _list(items: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(item)}</li>' for item in items)}</ul>"


# Name: how our own file begins, and what makes its text.
_FILES = {
    "report.html": (HTML_OPENING, as_html),
    "checks.csv": (",".join(COLUMNS) + "\n", as_csv),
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
    files = ((name, text_fn(results).encode()) for name, (_, text_fn) in _FILES.items())
    return export(folder, files, overwrite=True)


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
