"""The run folder: claiming it, keeping finished work in it, and reading it back."""
