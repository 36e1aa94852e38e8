"""`deepinc plan`: says which deltas and horizons a planned study could support."""

import inspect

from deepinc.cli.arguments import plain_settings
from deepinc.errors import InputError, require_known
from deepinc.estimation.inference import AMPLE_ESS
from deepinc.simulation.horizon import plan

_KEY = f"""
growth          the factor by which the weights' mean square grows at each step
supported       the expected effective sample size (ess) is {AMPLE_ESS} or more
most_steps      the longest study, or window, in which that holds
variance_ratio  against always or never treating, both by inverse weighting
t_min           from this many steps on, that ratio is surely below 1
memory_ess      the ess with memory=7, or the memory given, which assumes that no effect lasts

This supposes one treatment rate for everyone. Dropout lowers the sample size further."""


def main(arguments: list[str]) -> None:
    """Run the command with the words that follow its name."""
    options = {("steps" if k == "T" else k): v for k, v in plain_settings(arguments).items()}
    require_known(options, list(inspect.signature(plan).parameters))
    if absent := [name for name in ("n", "steps", "rate") if name not in options]:
        raise InputError(
            f"Give {' and '.join(absent)}, as in: deepinc plan n=1000 steps=20 rate=0.3"
        )
    table = plan(**options)
    print(table.to_string(index=False, float_format="{:.4g}".format, na_rep="needs bound="))
    supported = ", ".join(f"{delta:g}" for delta in table.loc[table["supported"], "delta"])
    print(f"{_KEY}\nOf these deltas, a study of this size supports: {supported or 'none'}.")
