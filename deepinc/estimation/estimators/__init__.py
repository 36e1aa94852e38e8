"""The estimators on offer. A new one is a subclass of `Estimator`, listed here."""

from deepinc.estimation.estimators import complete_case, finishers, gcomp, ipw, plugin, sdr
from deepinc.estimation.estimators.efficient import Estimator

ESTIMATORS: dict[str, Estimator] = {
    "efficient": Estimator(),
    "sdr": sdr.SequentiallyRobust(),
    "ipw": ipw.InverseWeighting(),
    "plugin": plugin.PlugIn(),
    "finishers": finishers.Finishers(),
    "gcomp": gcomp.GComputation(),
    "complete_case": complete_case.CompleteCase(),
}
