"""Ways to learn the nuisance functions. Importing this package loads no torch."""
