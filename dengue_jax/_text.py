"""Plain-text layout for terminals."""

from collections.abc import Sequence


def table(header: Sequence[str], rows: Sequence[Sequence[str]], indent: int = 0) -> str:
    lines = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        " " * indent + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines
    )


def size_text(size: float) -> str:
    """A number of bytes, such as "1.2 GB"."""
    units = ["bytes", "kB", "MB", "GB", "TB", "PB", "EB"]
    while size >= 999.5 and len(units) > 1:
        size, units = size / 1000, units[1:]
    return f"{size:.3g} {units[0]}"
