"""Hydra's configs, installed as `deepinc.conf`. Names that start with _ hold the API's defaults."""

from deepinc.cli.schema import register

register()
