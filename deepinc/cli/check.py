"""deepinc check"""

from deepinc.cli.config import compose, read_settings
from deepinc.cli.source import open_study, show_study
from deepinc.crossfit.workers import count_jobs


def main(arguments: list[str]) -> None:
    config = compose("fit", arguments)
    data = config.pop("data")
    count_jobs(config.pop("jobs"))
    show_study(*open_study(data, read_settings(config)))
