"""Cuts a `Timeline` into the steps of a `Panel`, and accounts for what that loses."""
