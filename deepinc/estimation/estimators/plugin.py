"""The efficient estimator, trained and evaluated on the same subjects."""

from deepinc.estimation.estimators.efficient import Estimator


class PlugIn(Estimator):
    title = "the plug-in Z-estimator, without sample splitting"
    caveat = (
        "The plug-in estimator uses the data twice. Its interval is not valid for a learner that "
        "can overfit, such as a forest or a network."
    )
    cross_fitted = False
