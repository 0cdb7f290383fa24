"""Fine-map many loci of one study. Each has a folder, and one that is finished is not fitted again."""

import glob
import json
import multiprocessing
import re
import signal
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import shrinkzoo as sz
from shrinkzoo.em.executors import outcomes
from shrinkzoo.factories import takes
from shrinkzoo.fitting import refit
from shrinkzoo.fitting.gathering import Stopped, gather
from shrinkzoo.models.inputs.tables import listed
from shrinkzoo.readers.associations import read_parts
from shrinkzoo.readers.stretches import read_stretches
from shrinkzoo.readers.text import note
from shrinkzoo.storage.files import atomic
from shrinkzoo_cli.names import LOCI, RESULT, SETS
from shrinkzoo_cli.text import one_line
from shrinkzoo_cli.work import notes, output
from shrinkzoo_cli.work.findings import Findings
from shrinkzoo_cli.work.problem import Request
from shrinkzoo_cli.work.statistics_problem import StatisticsProblem, chosen_columns

FINISHED = "finished.json"
"""Written last in a locus's folder: what it was fitted from, and what was found."""


class Locus(NamedTuple):
    name: str
    chromosome: str
    region: str

    @property
    def folder(self) -> str:
        return re.sub(r"[^\w.-]", "_", self.name).strip(".") or "_"


@dataclass(frozen=True)
class Job:
    """What all the loci share."""

    request: Request
    prior: str
    settings: list[str] | None
    schedule: dict[str, int]
    coverage: float
    seed: int
    out: Path

    def request_for(self, locus: Locus) -> Request:
        ld = str(self.request.ld).replace("{name}", locus.name).replace("{chromosome}", locus.chromosome)
        return replace(self.request, ld=Path(ld), region=locus.region)

    def source_of(self, locus: Locus) -> str:
        """It changes with any option, and with any file that is read."""
        request = self.request_for(locus)
        assert request.ld is not None
        files = [
            request.source.data,
            request.groups,
            *request.ld.parent.glob(glob.escape(request.ld.stem) + "*"),
        ]
        stamps = sorted(
            (str(each), each.stat().st_size, each.stat().st_mtime_ns)
            for each in files
            if each and each.is_file()
        )
        return repr((sz.__version__, replace(self, request=request, out=Path()), stamps))

    def earlier(self, locus: Locus) -> dict[str, Any] | None:
        """What a run on the same input found there."""
        with suppress(OSError, ValueError):
            found = json.loads((self.out / locus.folder / FINISHED).read_text("utf-8"))
            return found if found["source"] == self.source_of(locus) else None
        return None


def scan(job: Job, regions: Path, workers: int) -> None:
    source = job.request.source
    loci = _read_loci(regions, source.encoding)
    found = {locus: earlier for locus in loci if (earlier := job.earlier(locus)) is not None}
    if found:
        print(f"{len(found)} of {len(loci)} loci were finished already.")
    errors: dict[Any, Exception] = {}
    if left := [locus for locus in loci if locus not in found]:
        reading = (chosen_columns(job.request), source.encoding, source.decimal, source.sheet)
        parts = read_parts(source.data.expanduser(), [locus.region for locus in left], *reading)
        with (
            _pool(min(workers, len(left))) as pool,
            closing(outcomes(_fit, job, zip(left, parts, strict=True), pool)) as stream,
        ):
            named = ((left[number], outcome) for number, outcome in stream)
            with warnings.catch_warnings(action="ignore"):  # The table of loci says it.
                results = gather(left, named, "loci")
        found |= {locus: results[locus] for locus in left if locus in results}
        errors = results.errors
    if not found:
        raise ValueError(f"No locus could be fitted. The first, {loci[0].name}: {errors[loci[0]]}")
    _write(job.out, loci, found, errors)
    sets = sum(len(each["sets"]) for each in found.values())
    print(
        f"{sets} credible sets in {len(found)} loci. Wrote {SETS}, {LOCI} and a folder for each in {job.out}"
    )
    if doubtful := [locus.name for locus, each in found.items() if not each["row"]["ok"]]:
        note(f"The fits of {listed(doubtful)} did not pass their checks. {LOCI} says why.")
    if any(isinstance(error, Stopped) for error in errors.values()):
        raise ValueError(f"Stopped with {len(errors)} loci left. Give the same command to go on.")
    if errors:
        locus, error = next(iter(errors.items()))
        raise ValueError(f"{len(errors)} loci failed, as {LOCI} says. The first, {locus.name}: {error}")


def _read_loci(path: Path, encoding: str | None) -> list[Locus]:
    loci: dict[str, Locus] = {}
    for line, chromosome, first, last, name in read_stretches(path, encoding).itertuples():
        region = f"{chromosome}:{first}-{last}"
        locus = Locus(name or region, chromosome, region)
        if locus.folder.lower() in (*loci, SETS, LOCI):
            raise ValueError(
                f"{path}, line {line}: the name {locus.name!r} is taken. Give each locus its own."
            )
        loci[locus.folder.lower()] = locus
    return list(loci.values())


def _pool(workers: int) -> Any:
    """Ctrl-C is for this process to hear."""
    if workers == 1:
        return nullcontext()
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(workers, context, signal.signal, (signal.SIGINT, signal.SIG_IGN))


def _fit(job: Job, item: tuple[Locus, pd.DataFrame]) -> dict[str, Any]:
    locus, variants = item
    if variants.empty:
        raise ValueError(f"{job.request.source.data} has no variant in {locus.region}.")
    source = job.source_of(locus)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        problem = StatisticsProblem(job.request_for(locus), variants)
        problem.refuse_unused([job.prior])
        seed = [job.seed, zlib.crc32(locus.region.encode())]  # The same, whatever other loci there are.
        result = refit.fit(problem.model(job.prior, job.settings), "mcmc", seed, job.schedule, complete=True)
        found = Findings(
            result, None, job.coverage, takes(job.prior, "groups") and bool(problem.groups), problem.genome
        )
    folder = job.out / locus.folder
    folder.mkdir(parents=True, exist_ok=True)
    (folder / FINISHED).unlink(missing_ok=True)
    sz.save(problem.with_coding(result), folder / RESULT)
    found.write(folder)
    said = [
        notes.in_flags(one_line(str(each.message)))
        for each in caught
        if issubclass(each.category, UserWarning)
    ]
    sets = found.set_table().reset_index().to_dict("records")
    row: dict[str, Any] = {"variants": len(found.features), "sets": len(sets), "ok": found.ok}
    row["notes"] = " ".join([problem.linkage, *dict.fromkeys(said), *([] if found.ok else found.advice)])
    outcome = {"source": source, "row": row, "sets": sets}
    with atomic(folder / FINISHED) as temporary:
        temporary.write_text(json.dumps(outcome), "utf-8")
    return outcome


def _write(out: Path, loci: list[Locus], found: dict[Locus, Any], errors: dict[Any, Exception]) -> None:
    rows = [
        {"locus": locus.name, "region": locus.region}
        | (found[locus]["row"] if locus in found else {"ok": False, "notes": one_line(str(errors[locus]))})
        for locus in loci
    ]
    table = pd.DataFrame(
        rows, columns=["locus", "region", "variants", "sets", "ok", "notes"]
    ).convert_dtypes()
    output.write_csv(table.set_index("locus").astype(object), out / LOCI)
    sets = [{"locus": locus.name} | each for locus in loci if locus in found for each in found[locus]["sets"]]
    empty = ["locus", "lead", "size", "coverage", "purity", "features"]
    output.write_csv(pd.DataFrame(sets, columns=None if sets else empty).set_index("locus"), out / SETS)
