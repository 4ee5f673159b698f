"""What a paper's file provides."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import dengue_jax as dj

from .checks import Check


@dataclass(frozen=True)
class Picture:
    caption: str
    png: bytes


@dataclass(frozen=True)
class Table:
    """Computed values that have no printed counterpart, or that explain a difference."""

    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    checks: Sequence[Check] = ()
    exhibits: Sequence[Picture | Table] = ()


@dataclass(frozen=True)
class Paper:
    """`names` are the first author and the models, by which the paper can be asked for."""

    key: str
    names: Sequence[str]
    title: str
    citation: str
    misprints: Sequence[str]
    sections_fn: Callable[[], Sequence[Section]]


@dataclass(frozen=True)
class Reproduction:
    paper: Paper
    sections: Sequence[Section]

    @property
    def checks(self) -> list[Check]:
        return [check for section in self.sections for check in section.checks]

    def count(self, verdict: str) -> int:
        return sum(check.verdict == verdict for check in self.checks)


def defaults(model: dj.Model, **changes: Any) -> SimpleNamespace:
    """A model's parameters by name, for evaluating a paper's own formulas."""
    return SimpleNamespace(**{name: x.default for name, x in model.params.items()} | changes)
