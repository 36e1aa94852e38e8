"""Warns of what only the user can settle, once the panel has been built."""
