"""Hydra's configs, installed as `deepinc.conf`. Names that start with _ hold the API's defaults."""

from pathlib import Path

from deepinc.cli.schema import register

register(Path(__file__).parent)
