"""A named column to typed values: numbers, dates, categories, yes or no."""
