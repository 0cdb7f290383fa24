"""A problem from summary statistics and their variants' correlations."""

from shrinkzoo.models.statistics.summary import SummaryStatistics
from shrinkzoo.readers import read_summary_statistics
from shrinkzoo.readers.fileset import is_fileset
from shrinkzoo.readers.text import tidy
from shrinkzoo_cli.work.problem import Problem, Request
from shrinkzoo_cli.work.sources import split_names

FOR_ROWS = (
    *("response", "covariates", "offset", "trials", "event", "levels", "positive"),
    *("missing", "kinship", "pheno", "covar", "id"),
)
"""The options that mean nothing without individuals."""


class StatisticsProblem(Problem):
    def __init__(self, request: Request) -> None:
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
        statistics, self.genome = read_summary_statistics(
            source.data,
            request.ld,
            n=request.n,
            region=request.region,
            columns=dict(map(_column, request.column or [])),
            drop=split_names(request.drop or []),
            panel_size=request.panel_size,
            encoding=source.encoding,
            decimal=source.decimal,
            sheet=source.sheet,
        )
        self.data = (statistics, None)
        self.subject = "summary statistics"
        self.size = f"{statistics.n} people"
        self.mismatches = statistics.mismatches
        if statistics.scales is None:
            self.units = "An effect is in standard deviations, of the trait and of the variant."
        self.linkage = f"The correlations in {request.ld.name} {_verdict(statistics)}."
        self.read_structure(statistics.features, {})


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
