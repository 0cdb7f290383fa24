"""A problem from summary statistics and their variants' correlations."""

import pandas as pd

from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.readers.associations import read_study, with_results
from shrinkzoo.readers.fileset import is_fileset
from shrinkzoo.readers.summary_statistics import with_correlations
from shrinkzoo.readers.text import tidy
from shrinkzoo_cli.work.problem import Problem, Request
from shrinkzoo_cli.work.sources import split_names

FOR_ROWS = (
    *("response", "covariates", "offset", "trials", "event", "levels", "positive"),
    *("missing", "kinship", "pheno", "covar", "id"),
)
"""The options that mean nothing without individuals."""


class StatisticsProblem(Problem):
    def __init__(self, request: Request, variants: pd.DataFrame | None = None) -> None:
        """``variants`` are the region's, if the study's table has been read already."""
        super().__init__(request)
        assert request.ld is not None
        source = request.source
        if is_fileset(source.data):
            raise ValueError(f"--ld goes with a table of summary statistics, and {source.data} is a fileset.")
        request.refuse(FOR_ROWS, "needs the individuals' rows, which summary statistics do not have.")
        if request.family not in (None, "gaussian"):
            raise ValueError(
                "Summary statistics are fitted as gaussian, even log odds ratios. Drop --family."
            )
        path, reading = source.data.expanduser(), (source.encoding, source.decimal)
        if variants is None:
            study, variants = read_study(
                path, request.region, chosen_columns(request), *reading, source.sheet
            )
        else:
            study = with_results(variants, path)
        about = (request.ld.expanduser(), request.n, split_names(request.drop or []), request.panel_size)
        statistics, self.genome = with_correlations(study, variants, path, *about, *reading)
        self.data = (statistics, None)
        self.subject = "summary statistics"
        self.size = f"{statistics.n} people"
        self.mismatches = statistics.mismatches
        if statistics.scales is None:
            self.units = "An effect is in standard deviations, of the trait and of the variant."
        self.linkage = f"The correlations in {request.ld.name} {_verdict(statistics)}."
        self.read_structure(statistics.features, {})


def chosen_columns(request: Request) -> dict[str, str]:
    return dict(map(_column, request.column or []))


def _column(text: str) -> tuple[str, str]:
    role, equals, heading = map(tidy, text.partition("="))
    if not equals:
        raise ValueError(f"--column takes ROLE=HEADING, such as z=STAT, not {text!r}.")
    return role, heading


def _verdict(statistics: SummaryStatistics) -> str:
    if statistics.in_sample:
        return "pass for the study's own"
    if statistics.effective_n == statistics.n:
        return "are not exactly the study's own, but allowing for that costs no power"
    return (
        f"are not the study's own. Allowing for that, its {statistics.n} people count as "
        f"{statistics.effective_n}"
    )
