"""What a large study does in parts must equal what a small one does at once."""

import numpy as np
import pandas as pd
import pytest

import deepinc
from deepinc.learners.ensemble import Ensemble
from deepinc.report.contents import Contents

from helpers import LINEAR, QUICK, ROLES, balanced


def test_subjects_predicted_in_parts_get_the_same_numbers(result, monkeypatch):
    monkeypatch.setattr(Ensemble, "most_subjects", lambda self, panel: 110)
    again = result.estimate(draws=500)
    # The joint check pairs subjects within a part, and the intervals allow for what it finds.
    unchecked = "^(?!.*bias|conf_|band_|moved|widened)"
    for table in ("tidy", "diagnostics"):
        tables = (getattr(r, table)().filter(regex=unchecked) for r in (again, result))
        pd.testing.assert_frame_equal(*tables, rtol=1e-3)


def test_a_fold_that_trained_on_a_sample_finds_it_again(clinic, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(Ensemble, "most_subjects", lambda self, panel: 120)
        result = deepinc.fit(clinic[0], **clinic[1], **QUICK)
    pd.testing.assert_frame_equal(result.estimate(draws=500).tidy(), result.tidy(), rtol=1e-3)


def test_the_report_of_a_sample_widens_its_interval_to_match(monkeypatch):
    monkeypatch.setattr("deepinc.results.record._SAMPLE_CELLS", 1)
    shares = Contents(deepinc.fit(balanced(8000, 1), **ROLES, **LINEAR)._record).shares
    width = shares["conf_high"][1] - shares["conf_low"][1]
    assert width == pytest.approx(2 * 1.96 * 0.5 / np.sqrt(2000), rel=0.02)
