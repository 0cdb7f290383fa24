"""The ``shrinkzoo`` command."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from shrinkzoo import demo as listeria

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


@app.callback()
def shrinkzoo() -> None:
    """Bayesian variable selection with structured priors."""


@app.command()
def demo(
    out: Annotated[Path, typer.Option(help="Where to save the plot.")] = Path("listeria_effects.png"),
    draws: Annotated[int, typer.Option(min=10, help="Posterior draws for each of four chains.")] = 1000,
    seed: Annotated[int, typer.Option(min=0, help="Random seed.")] = 1,
) -> None:
    """Map survival loci in the bundled Listeria mice, by EM and by MCMC."""
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise ValueError(f"--out must be a .png, .pdf or .svg file, not {out}.")
    out.parent.mkdir(parents=True, exist_ok=True)
    listeria.run(out, draws, seed)


def main() -> None:
    """Run the command, with bad input reported in one line."""
    try:
        app()
    except (ValueError, OSError) as error:
        sys.exit(f"shrinkzoo: {error}")
