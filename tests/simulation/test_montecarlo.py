"""Monte Carlo studies are judged against the truth on their own scale."""

import numpy as np
import pandas as pd


def test_a_hazard_ratio_is_judged_against_the_ratio_of_true_cumulative_hazards(cli):
    words = ["scenario=survival", "n=300", "studies=1", "population=5000", "horizons=last"]
    words += ["learner=linear", "folds=2", "deltas=[1,4]", "draws=200", "jobs=1"]
    cli("study", *words, "scale=hazard_ratio", "hydra.run.dir=s")
    usual, tilted = pd.read_csv("s/truth.csv").tail(2).to_dict("records")
    expected = np.log(1 - tilted["truth"]) / np.log(1 - usual["truth"])
    np.testing.assert_allclose(tilted["contrast_truth"], expected)
