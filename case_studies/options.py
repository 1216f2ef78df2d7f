"""The command line that every case study has."""

import argparse
from pathlib import Path

HERE = Path(__file__).parent


def run(main, name):
    parser = argparse.ArgumentParser(description=main.__globals__["__doc__"])
    parser.add_argument("--out", type=Path, default=Path("results") / name)
    parser.add_argument("--quick", action="store_true", help="a rough run, to see that it works")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    main(options.out, options.quick)
    print(f"Figures are in {options.out}")
