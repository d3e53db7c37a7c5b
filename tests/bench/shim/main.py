"""Measures the preload shim beside glibc, jemalloc, mimalloc and tcmalloc."""
import argparse
from pathlib import Path

import chart
from allocators import ALL
from rows import BENCHMARKS, print_heading


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/bench/shim/run", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME",
                        help=f"{', '.join(BENCHMARKS)}; all, if there is no argument")
    parser.add_argument("--chart", type=Path, metavar="FILE", help="draw RSS over time as an SVG")
    arguments = parser.parse_args()
    if not set(arguments.names) <= set(BENCHMARKS):
        parser.error(f"the benchmarks here are: {' '.join(BENCHMARKS)}")

    for allocator in ALL:
        allocator.check()
    names = arguments.names or ([] if arguments.chart else list(BENCHMARKS))
    if names:
        print_heading()
    for name in names:
        BENCHMARKS[name]()
    if arguments.chart:
        chart.draw(arguments.chart)


if __name__ == "__main__":
    main()
