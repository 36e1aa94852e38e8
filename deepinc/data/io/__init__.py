"""Turns bytes into a DataFrame, with a module for each family of formats. It knows no role."""
