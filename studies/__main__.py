"""Run the Monte Carlo studies, and write the tables that the manual shows."""

import argparse
import importlib
import pkgutil
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
NAMES = [
    module.name
    for module in pkgutil.iter_modules([str(HERE)])
    if module.name not in ("__main__", "harness")
]


def main():
    parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"any of {', '.join(NAMES)}; default all"
    )
    parser.add_argument(
        "--samples", type=int, default=1000, help="samples in each cell"
    )
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes")
    parser.add_argument("--out", type=Path, default=HERE.parent / "docs" / "results")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"no study named {', '.join(unknown)}")
    args.out.mkdir(parents=True, exist_ok=True)
    for name in args.names or NAMES:
        cells = importlib.import_module(f"studies.{name}").CELLS
        table = pd.concat([cell.run(args.samples, args.jobs) for cell in cells])
        table.to_csv(args.out / f"{name}.csv", index=False, float_format="%.3f")
        print(f"\n{name}\n{table.to_string(index=False, float_format='%.3f')}")


if __name__ == "__main__":
    main()
