"""Rerun the papers' simulation studies, and print their tables."""

import argparse
from concurrent.futures import ProcessPoolExecutor

from reproductions import liquet, pungpapong, rockova, yi_ma
from reproductions.study import Study

PAPERS = {"yi-ma": yi_ma, "rockova": rockova, "liquet": liquet, "pungpapong": pungpapong}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m reproductions", description=__doc__)
    parser.add_argument("papers", nargs="*", help=", ".join(PAPERS))
    parser.add_argument("--replicates", type=int, help="in place of each table's own number")
    arguments = parser.parse_args()
    if unknown := set(arguments.papers) - set(PAPERS):
        parser.error(f"there is no study {unknown.pop()!r}")
    with ProcessPoolExecutor() as executor:
        for paper in arguments.papers or PAPERS:
            PAPERS[paper].run(Study(executor, arguments.replicates))
