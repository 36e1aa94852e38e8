"""What the experiment scripts share."""

import argparse
import warnings
from pathlib import Path

import pandas as pd

import deepinc
from deepinc.runs.files import write_csv


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    # The experiments include hopeless cells on purpose; their tables say which.
    warnings.simplefilter("ignore", deepinc.DeepincWarning)
    made = argparse.ArgumentParser(description=description)
    made.add_argument("--quick", action="store_true", help="a small run, to see that it works")
    made.add_argument("--out", type=Path, default=Path("outputs", name), help="where to write")
    return made


def publish(table: pd.DataFrame, path: Path, shown: pd.DataFrame | None = None) -> None:
    write_csv(path, table)
    print((table if shown is None else shown).to_string(index=False, float_format="{:.4g}".format))
    print(f"Wrote {path}")
