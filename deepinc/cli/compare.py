"""`deepinc compare`: sets the runs of a sweep side by side."""

from pathlib import Path

import pandas as pd

from deepinc.errors import InputError
from deepinc.report.curves import overlay
from deepinc.report.figures import render
from deepinc.report.forests import Forest, draw
from deepinc.report.style import new_axes
from deepinc.runs.compare import gather, has_rivals, ranked, run_entry, variants
from deepinc.runs.files import MANIFEST, write_csv
from deepinc.runs.outputs import save_figure
from deepinc.simulation.studies import STUDY, study_entry

_TITLES = {
    MANIFEST: "Out-of-fold loss, in all and for each head; lower is better.",
    STUDY: "Error against the true nuisances, in all and for each head; lower is better. RMSE and "
    "coverage are over the deltas at the last time.",
}


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    if len(arguments) != 1:
        raise InputError("Give one folder, as in: deepinc compare outputs/sweep")
    root = Path(arguments[0])
    entries, failed = gather(root, {MANIFEST: run_entry, STUDY: study_entry})
    for kind, alike in entries.items():
        if designs := variants(alike):
            _show_variants(*designs, root)
            if not has_rivals(alike):
                continue
        found = ranked(alike)
        print(f"{_TITLES[kind]}\nEach difference from the best has its paired standard error.")
        print(found.ranking.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
        written = [root / ("studies.csv" if kind == STUDY and len(entries) > 1 else "compare.csv")]
        write_csv(written[0], found.ranking)
        if found.curves:
            save_figure(render(overlay(new_axes(), found.curves)), root / "compare")
            written.append(root / "compare.png")
        print(f"\nWrote {' and '.join(map(str, written))}")
        for warning in found.warnings:
            print(f"Warning: {warning}")
    for name, reason in failed.items():
        print(f"Failed or not ranked: {name}: {reason}")
    if not entries:
        raise InputError(
            f"No run under {root} can be ranked. Mend the failures above and run them again."
        )


def _show_variants(table: pd.DataFrame, forests: list[Forest], root: Path) -> None:
    print("These runs differ in their design, so each has its own effect, and they are not ranked.")
    print(table.to_string(index=False, float_format="{:.4f}".format, na_rep=""))
    write_csv(root / "variants.csv", table)
    save_figure(
        render(draw(forests, "The effect under each variant of the design")), root / "variants"
    )
    print(f"\nWrote {root / 'variants.csv'} and {root / 'variants.png'}\n")
