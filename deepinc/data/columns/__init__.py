"""Turns a named column into typed values: numbers, dates, categories, or yes and no."""
