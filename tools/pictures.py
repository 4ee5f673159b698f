"""Make the manual's pictures, by running the example that stands above each one.

A picture is the file of its name that the example writes, or else the example's next figure.
"""

import argparse
import contextlib
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from pages import PAGES, ROOT, Example, examples
from PIL import Image
from scipy.spatial import KDTree

DPI = 110
WIDEST = 1500  # pixels; twice a page's width
COMMONEST = 192  # colours kept exactly, of 256; the others are spread over all that is left
DOWNLOADS = (".zip", ".csv", ".geojson")


def shrink(source: Path | io.BytesIO, picture: Path) -> None:
    image = Image.open(source).convert("RGB")
    image.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    # Pillow's own palettes either band a heat map or change the colours of thin lines.
    counts = sorted(image.getcolors(image.width * image.height), reverse=True)
    spread = image.quantize(256 - COMMONEST, Image.Quantize.MAXCOVERAGE).getpalette()
    palette = np.vstack([[colour for _, colour in counts[:COMMONEST]], np.reshape(spread, (-1, 3))])
    small = Image.fromarray(KDTree(palette).query(np.asarray(image))[1].astype(np.uint8))
    small.putpalette(palette.ravel().tolist())
    small.save(picture, optimize=True)
    print(f"{picture.relative_to(ROOT)}: {picture.stat().st_size // 1000} kB", file=sys.stderr)


def keep(example: Example, wanted: set[Path]) -> None:
    figures = [plt.figure(number) for number in plt.get_fignums()]
    for picture in example.pictures:
        source: Path | io.BytesIO | None = next(Path().rglob(picture.name), None)
        if source is None:
            if not figures:
                raise SystemExit(f"The example in {example.page.name} drew no {picture.name}.")
            figures.pop(0).savefig(source := io.BytesIO(), dpi=DPI, bbox_inches="tight")
        if picture in wanted:
            shrink(source, picture)
    plt.close("all")


def run_in_shell(example: Example, data: Path) -> bool:
    """Whether it could run, which needs the downloads that it names."""
    for words in example.commands:
        files = [word for word in words if word.endswith(DOWNLOADS)]
        if absent := [name for name in files if not (data / name).exists()]:
            print(f"Kept {example.pictures[0].name}: {data} lacks {absent[0]}.", file=sys.stderr)
            return False
        program, *args = [str(data / word) if word in files else word for word in words]
        args = ["-m", "dengue_jax", *args] if program == "dengue-jax" else args
        args = [str(ROOT / x) if x.startswith("sweeps/") else x for x in args]
        subprocess.run([sys.executable, *args], check=True, env=os.environ | {"MPLBACKEND": "Agg"})
    return True


def draw(page: Path, wanted: set[Path], data: Path) -> None:
    blocks, names = examples(page), {"__name__": "__main__"}
    for i, example in enumerate(blocks):
        if example.language == "sh":
            if wanted & set(example.pictures) and run_in_shell(example, data):
                keep(example, wanted)
        elif any(wanted & set(x.pictures) for x in blocks[i:] if x.language != "sh"):
            example.run(names)
            keep(example, wanted)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="pictures or pages, as frontier or control.md")
    parser.add_argument("--data", type=Path, default="data", help="the gallery's downloads")
    args = parser.parse_args()
    pages = {x: page for page in PAGES for block in examples(page) for x in block.pictures}
    called = {x: {x.stem, x.name, page.name} for x, page in pages.items()}
    if unknown := set(args.names).difference(*called.values()):
        parser.error(f"no example has a picture by the name of {', '.join(sorted(unknown))}")
    wanted = {x for x in pages if not args.names or called[x] & set(args.names)}
    data = args.data.resolve()
    plt.switch_backend("Agg")
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            draw(page, {x for x in wanted if pages[x] == page}, data)


if __name__ == "__main__":
    main()
