"""Run the benchmarks, and write the tables that the manual shows."""

import argparse
import importlib
import warnings
from pathlib import Path

NAMES = [
    "peers",
    "regressions",
    "dynamic",
    "did",
    "imputation_synthetic",
    "forest",
    "models",
    "corners",
    "few_clusters",
    "scaling",
    "everyday",
    "partitions",
]
#: These take too long to be run unless they are named.
ON_REQUEST = ["billion"]


def figure(value):
    return (
        f"{value:.0f}"
        if value >= 100
        else f"{value:.3g}"
        if value > 1e-4
        else f"{value:.0e}"
    )


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(NAMES)} (default all), or billion"
    )
    parser.add_argument(
        "--out", type=Path, default=Path(__file__).parents[1] / "docs" / "results"
    )
    args = parser.parse_args()
    if unknown := set(args.names) - {*NAMES, *ON_REQUEST}:
        parser.error(f"no benchmark named {', '.join(unknown)}")
    warnings.simplefilter("ignore")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.names or NAMES:
        table = importlib.import_module(f"benchmarks.{name}").run()
        table.to_csv(args.out / f"speed_{name}.csv", index=False, float_format=figure)
        print(
            f"\n{table.to_string(index=False, float_format=figure, na_rep='')}",
            flush=True,
        )


if __name__ == "__main__":
    main()
