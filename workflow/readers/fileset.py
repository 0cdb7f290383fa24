"""The three files of a PLINK fileset, and the two of them that are text."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from shrinkzoo.models.columns.provenance import UNKNOWN_ALLELE
from shrinkzoo.readers.people import person_labels
from shrinkzoo.readers.text import Lines
from shrinkzoo.readers.variants import in_one_spelling

SUFFIXES = (".bed", ".bim", ".fam")
BIM_COLUMNS = ["chromosome", "feature", "centimorgans", "position", "counted_allele", "other_allele"]
FAM_COLUMNS = ["FID", "IID", "father", "mother", "sex", "phenotype"]


@dataclass(frozen=True)
class Fileset:
    """``prefix`` may have dots in it, as in ``study.chr1.qc``. Any of the files may be gzipped."""

    prefix: Path

    @classmethod
    def named(cls, path: str | os.PathLike[str]) -> "Fileset":
        """From the prefix, or from the name of any of the three files."""
        whole = cls(Path(path).expanduser())
        name = _without_gz(whole.prefix)
        if name.suffix in SUFFIXES and not whole.file(".bed").is_file():
            return cls(name.with_suffix(""))
        return whole

    def file(self, suffix: str) -> Path:
        plain = Path(f"{self.prefix}{suffix}")
        gzipped = Path(f"{plain}.gz")
        return gzipped if gzipped.is_file() and not plain.is_file() else plain

    @property
    def files(self) -> list[Path]:
        return [self.file(suffix) for suffix in SUFFIXES]

    def require(self) -> None:
        absent = [file for file in self.files if not file.is_file()]
        if absent and (self.prefix.suffix == ".pgen" or self.file(".pgen").is_file()):
            raise ValueError(f"{self.prefix} is in PLINK 2's format. Convert it with plink2 --make-bed.")
        if absent:
            raise FileNotFoundError(
                f"There is no file {absent[0]}. A PLINK fileset is a .bed, a .bim and a .fam with one prefix."
            )

    def variants(self, encoding: str | None) -> pd.DataFrame:
        """The .bim file, indexed by the names that it gives."""
        path = self.file(".bim")
        table = _read_fields(path, BIM_COLUMNS, "centimorgans", encoding)
        position = pd.to_numeric(table["position"], errors="coerce")
        if (wrong := position % 1 != 0).any():
            line = wrong.idxmax()
            raise ValueError(f"{path}, line {line}: {table['position'][line]!r} is not a base-pair position.")
        table["chromosome"] = in_one_spelling(table["chromosome"])
        table["position"] = position.astype(int)
        for column in "counted_allele", "other_allele":
            table[column] = table[column].str.upper().replace(".", UNKNOWN_ALLELE)  # PLINK 2 writes a dot.
        return table.drop(columns="centimorgans", errors="ignore").set_index("feature")

    def people(self, encoding: str | None) -> pd.DataFrame:
        """The .fam file as text, indexed as the genotypes are. GEMMA's has further phenotypes."""
        table = _read_fields(self.file(".fam"), FAM_COLUMNS, "phenotype", encoding, last_repeats=True)
        return table.set_axis(person_labels(table))


def is_fileset(path: Path) -> bool:
    """Whether a command's data are meant as PLINK's, and not as a table."""
    fileset = Fileset.named(path)
    if _without_gz(path).suffix in (*SUFFIXES, ".pgen"):
        return True
    return not path.is_file() and any(file.is_file() for file in [*fileset.files, fileset.file(".pgen")])


def _without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix == ".gz" else path


def _read_fields(
    path: Path, columns: list[str], optional: str, encoding: str | None, *, last_repeats: bool = False
) -> pd.DataFrame:
    """Text between spaces or tabs, indexed by line. Repeats of the last column are numbered from 2."""
    lines = enumerate(map(str.strip, Lines.of(path, encoding)), 1)
    rows = {number: line.split() for number, line in lines if line and not line.startswith("#")}
    if not rows:
        raise ValueError(f"{path} is empty.")
    if all(len(row) == len(columns) - 1 for row in rows.values()):
        columns = [name for name in columns if name != optional]
    for number, row in rows.items():
        if len(row) < len(columns):
            raise ValueError(
                f"{path}, line {number}: there are {len(row)} fields, but PLINK needs {len(columns)}, "
                f"with spaces or tabs between them: {', '.join(columns)}."
            )
    if last_repeats:
        further = min(map(len, rows.values())) - len(columns)
        columns = [*columns, *(f"{columns[-1]}{k + 2}" for k in range(further))]
    return pd.DataFrame([row[: len(columns)] for row in rows.values()], list(rows), columns)
