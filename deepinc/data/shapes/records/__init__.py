"""Turns several dated tables, or one stream of events such as MEDS, into a `Timeline`.

Start at `timeline.py`. An OMOP folder first becomes ordinary dated tables, in `omop.py`.
"""
