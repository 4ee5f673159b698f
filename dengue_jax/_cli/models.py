"""``dengue-jax models``."""

import argparse

from .._text import table
from .options import MODEL_HELP, model_from


def add_parser(commands: argparse._SubParsersAction) -> None:
    summary = "list the built-in models, or show one model's compartments, flows and parameters"
    parser = commands.add_parser("models", help=summary, description=summary.capitalize() + ".")
    parser.add_argument("model", nargs="?", metavar="MODEL", help=MODEL_HELP)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from .. import models

    if args.model:
        print(model_from(args.model))
    else:
        rows = [[name, getattr(models, name).description] for name in dir(models)]
        print(table(["model", "description"], rows))
        print("\n'dengue-jax models MODEL' shows one in full.")
    return 0
