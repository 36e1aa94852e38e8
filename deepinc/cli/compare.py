"""deepinc compare"""

from pathlib import Path

from deepinc.errors import InputError
from deepinc.report.curves import overlay
from deepinc.report.figures import render
from deepinc.report.style import new_axes
from deepinc.runs.compare import compare
from deepinc.runs.files import write_csv
from deepinc.runs.outputs import save_figure


def main(arguments: list[str]) -> None:
    if len(arguments) != 1:
        raise InputError("Give one folder, as in: deepinc compare outputs/sweep")
    root = Path(arguments[0])
    found = compare(root)
    if found.curves:
        print("Out-of-fold loss, in all and for each head; lower is better.")
        print(found.ranking.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
        write_csv(root / "compare.csv", found.ranking)
        save_figure(render(overlay(new_axes(), found.curves)), root / "compare")
        print(f"\nWrote {root / 'compare.csv'} and {root / 'compare.png'}")
    for warning in found.warnings:
        print(f"Warning: {warning}")
    for name, reason in found.failed.items():
        print(f"Failed or not ranked: {name}: {reason}")
    if not found.curves:
        raise InputError(
            f"No run under {root} can be ranked. Mend the failures above and run them again."
        )
