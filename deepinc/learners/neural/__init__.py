"""The neural learner. Its options load no torch; its work does."""
