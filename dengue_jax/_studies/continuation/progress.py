"""A progress bar for work whose length is not known beforehand."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from tqdm import tqdm

from ..._errors import InputError


@dataclass
class Progress:
    """The bar fills once for each branch or curve, with the share of the range that it covers."""

    bar: tqdm | None = None
    steps: int = 0

    def stage(self, text: str) -> None:
        if self.bar is not None:
            self.bar.n = 0
            self.bar.set_description_str(text)

    def step(self, covered: float) -> None:
        self.steps += 1
        if self.bar is not None:
            self.bar.set_postfix_str(f"{self.steps:,} steps", refresh=False)
            self.bar.update(min(covered, 1) - self.bar.n)


@contextmanager
def shown(wanted: object) -> Iterator[Progress]:
    if wanted not in (None, True, False):
        raise InputError(f"progress must be True, False or None, but is {wanted!r:.60}.")
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules if wanted is None else wanted):
        yield Progress()
        return
    layout = "{desc} |{bar}| {elapsed}{postfix}"
    with tqdm(desc="compiling", total=1, bar_format=layout, miniters=0, leave=False) as bar:
        yield Progress(bar)
