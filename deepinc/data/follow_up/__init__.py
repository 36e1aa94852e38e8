"""Rows to steps: wide tables, spells, the grid, gaps, events and leaving."""
