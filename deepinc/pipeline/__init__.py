"""Cross-fitting: from a `Panel` and settings to influence values."""
