"""Reads a table, checks it, and makes the frozen `Panel`."""
