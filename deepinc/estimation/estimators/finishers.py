"""Kennedy's estimator, which ignores dropout, on those who finished."""

from jaxtyping import Bool
from numpy import ndarray

from deepinc.data.panel import Panel
from deepinc.errors import InputError
from deepinc.estimation.estimators.efficient import (
    Estimator,
    Procedure,
)


class Finishers(Estimator):
    title = "Kennedy's estimator on those who finished"
    caveat = (
        "This estimator ignores dropout. Its estimate and interval are not valid unless people "
        "leave completely at random."
    )
    models = ("treatment", "outcome")
    population = "those who finished"

    def subjects(self, panel: Panel) -> Bool[ndarray, " n"]:
        if not panel.observed[:, -1].any():
            raise InputError(
                "Nobody finished the study, so estimator=finishers has no subjects. Use the "
                "default."
            )
        return panel.observed[:, -1]

    def methods(self, run: Procedure) -> str:
        return (
            f"We estimated the {run.quantity} had each subject's {run.odds} been multiplied "
            f"by δ {run.scope}, using the estimator of Kennedy, 2019, on the {run.subjects:,} "
            "subjects who finished. Those who left were excluded, with no adjustment for "
            f"dropout. {self.modelling(run)}"
        )
