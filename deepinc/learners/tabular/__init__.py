"""The paper's sequential regressions, with a scikit-learn model at each step."""
