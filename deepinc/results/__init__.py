"""One frozen record of a finished fit, and the tables that follow from it."""
