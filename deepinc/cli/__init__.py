"""The command line: it turns arguments and Hydra configs into calls of the Python API."""
