"""``dengue-jax reproduce``."""

import argparse
import sys

from .._text import table


def add_parser(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser(
        "reproduce",
        help="recompute the tables and figures of the five source papers",
        description="Recompute the tables and figures of the five source papers, and set each "
        "printed number beside the computed one. A difference is a finding, not a failure: the "
        "exit code is still 0.",
    )
    parser.add_argument(
        "paper",
        nargs="?",
        metavar="PAPER",
        help="a model (sei_asei, seasonal_eip, clinical, sex_structured, saturated) or a first "
        "author (bekoe, kongnuy, changklang, or pongsumpun for two papers); by default all five",
    )
    parser.add_argument(
        "--out", required=True, metavar="DIR", help="the folder for report.html and checks.csv"
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .._papers import catalogue, folder
    from .._papers.checks import VERDICTS
    from .._papers.paper import Reproduction

    papers = catalogue.papers_named(args.paper)
    out = folder.prepare(args.out)
    results = []
    for paper in papers:
        print(f"Computing {paper.title}", file=sys.stderr, flush=True)
        results.append(Reproduction(paper, paper.sections_fn()))
    paths = folder.write(out, results)
    rows = [[x.paper.key, *(str(x.count(verdict)) for verdict in VERDICTS)] for x in results]
    print(table(["paper", *VERDICTS], rows))
    print("Wrote", " and ".join(map(str, paths)))
    return int(any(check.failed for result in results for check in result.checks))
