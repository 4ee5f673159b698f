"""Read the manual's examples, and run them as a reader would.

A `python` block, or a `bash` block of dengue-jax commands, runs anywhere. An `sh` block is a script
in sweeps/, or needs a download. The pictures that directly follow a block are its figures.
"""

import re
import shlex
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```\n((?:\s*^!\[[^]]*\]\([^)]*\)$)*)", re.M | re.S)


@dataclass(frozen=True)
class Example:
    page: Path
    language: str
    code: str
    pictures: tuple[Path, ...]

    @property
    def commands(self) -> list[list[str]]:
        lines = self.code.replace("\\\n", "").splitlines()
        return [words for line in lines if (words := shlex.split(line, comments=True))]

    def run(self, names: dict[str, object]) -> None:
        """`names` are those that the page's earlier examples have defined."""
        from dengue_jax._cli.main import main

        if self.language == "python":
            exec(compile(self.code, self.page.name, "exec"), names)
        elif self.language == "bash":
            for command, *args in self.commands:
                if command == "make":  # it builds an environment, to run what has its own tests
                    assert f"\n{args[0]}:" in (ROOT / "Makefile").read_text("utf-8"), args
                    continue
                assert command == "dengue-jax", f"{command} belongs in an sh block"
                try:
                    code = main(args)
                except SystemExit as stop:
                    code = stop.code
                assert code == 0, f"dengue-jax {shlex.join(args)} exited with {code}"


def examples(page: Path) -> list[Example]:
    return [
        Example(
            page,
            language,
            code,
            tuple(page.parent / x for x in re.findall(r"\]\(([^)]*)\)", images)),
        )
        for language, code, images in _BLOCK.findall(page.read_text("utf-8"))
    ]
