"""Bytes to a DataFrame, with a module for each family of formats. Knows no role."""
