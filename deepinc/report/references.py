"""The literature that the Methods paragraph may cite."""

_REFERENCES = {
    "Agresti and Caffo, 2000": "Agresti A, Caffo B (2000). Simple and effective confidence "
    "intervals for proportions and differences of proportions result from adding two successes and "
    "two failures. The American Statistician 54, 280-288.",
    "Ahrens and others, 2025": "Ahrens A, Hansen CB, Schaffer ME, Wiemann T (2025). Model "
    "averaging and double machine learning. Journal of Applied Econometrics 40, 249-269.",
    "Barnard and Rubin, 1999": "Barnard J, Rubin DB (1999). Small-sample degrees of freedom with "
    "multiple imputation. Biometrika 86, 948-955.",
    "Chernozhukov and others, 2018": "Chernozhukov V, Chetverikov D, Demirer M, Duflo E, Hansen C, "
    "Newey W, Robins J (2018). Double/debiased machine learning for treatment and structural "
    "parameters. The Econometrics Journal 21, C1-C68.",
    "Díaz, Williams, Hoffman and Schenck, 2023": "Díaz I, Williams N, Hoffman KL, Schenck EJ "
    "(2023). Nonparametric causal effects based on longitudinal modified treatment policies. "
    "Journal of the American Statistical Association 118, 846-857.",
    "Hernán and Robins, 2016": "Hernán MA, Robins JM (2016). Using big data to emulate a target "
    "trial when a randomized trial is not available. American Journal of Epidemiology 183, "
    "758-764.",
    "Lipsitch and others, 2010": "Lipsitch M, Tchetgen Tchetgen E, Cohen T (2010). Negative "
    "controls: a tool for detecting confounding and bias in observational studies. Epidemiology "
    "21, 383-388.",
    "Kallus and Uehara, 2020": "Kallus N, Uehara M (2020). Double reinforcement learning for "
    "efficient off-policy evaluation in Markov decision processes. Journal of Machine Learning "
    "Research 21(167), 1-63.",
    "Ke and others, 2017": "Ke G, Meng Q, Finley T, Wang T, Chen W, Ma W, Ye Q, Liu TY (2017). "
    "LightGBM: a highly efficient gradient boosting decision tree. Advances in Neural Information "
    "Processing Systems 30.",
    "Kennedy, 2019": "Kennedy EH (2019). Nonparametric causal effects based on incremental "
    "propensity score interventions. Journal of the American Statistical Association 114, 645-656.",
    "Kim, Kennedy and Naimi, 2021": "Kim K, Kennedy EH, Naimi AI (2021). Incremental intervention "
    "effects in studies with dropout and many timepoints. arXiv:1907.04004.",
    "Liu, Mukherjee and Robins, 2020": "Liu L, Mukherjee R, Robins JM (2020). On nearly "
    "assumption-free tests of nominal confidence interval coverage for causal parameters estimated "
    "by machine learning. Statistical Science 35, 518-539.",
    "Robins, 1999": "Robins JM (1999). Association, causation, and marginal structural models. "
    "Synthese 121, 151-179.",
    "Rubin, 1987": "Rubin DB (1987). Multiple Imputation for Nonresponse in Surveys. Wiley.",
    "Schindl, Shen and Kennedy, 2024": "Schindl K, Shen S, Kennedy EH (2024). Incremental effects "
    "for continuous exposures. arXiv:2409.11967.",
}


def references(paragraph: str) -> list[str]:
    """Return the full reference for each citation in a paragraph."""
    return [reference for citation, reference in _REFERENCES.items() if citation in paragraph]
