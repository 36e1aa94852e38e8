"""The record of a finished fit, and the tables and warnings that follow from it.

Start at `analysis.py`, which makes a `Record`. `tables.py` has the main tables and `review/` the
warnings. Each other module makes the tables of one topic.
"""
