"""Turns each shape of input into a `Timeline`: visits, spells, wide tables and dated tables."""
