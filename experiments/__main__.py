"""Run every experiment and save its figure."""

import argparse
from pathlib import Path

import jaxeco as je
from experiments import bistability, enrichment


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m experiments", description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="the folder for the figures")
    parser.add_argument("--quick", action="store_true", help="use a low resolution")
    options = parser.parse_args(arguments)
    options.out.mkdir(parents=True, exist_ok=True)
    for study in (bistability, enrichment):
        path = options.out / f"{study.__name__.split('.')[-1]}.png"
        je.plot(study.run(options.quick), **study.FIGURE).savefig(path, dpi=120)
        print(f"Saved {path}")


if __name__ == "__main__":
    main()
