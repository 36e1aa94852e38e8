"""Optuna's sampler, for a search that can be stopped and taken up again."""

from __future__ import annotations

import zlib
from typing import Any

from optuna.samplers import BaseSampler, TPESampler


class Resumable(BaseSampler):
    """TPE, seeded for each trial by its number. Seeded once, it would repeat its first trials."""

    def __init__(self, seed: int | None = None, **options: Any) -> None:
        self.seed, self.options = seed, options

    def _for(self, trial: Any, name: str = "") -> TPESampler:
        key = f"{self.seed} {trial.number} {name}".encode()
        return TPESampler(seed=None if self.seed is None else zlib.crc32(key), **self.options)

    def infer_relative_search_space(self, study: Any, trial: Any) -> Any:
        return self._for(trial).infer_relative_search_space(study, trial)

    def sample_relative(self, study: Any, trial: Any, search_space: Any) -> Any:
        return self._for(trial).sample_relative(study, trial, search_space)

    def sample_independent(
        self, study: Any, trial: Any, param_name: str, param_distribution: Any
    ) -> Any:
        sampler = self._for(trial, param_name)
        return sampler.sample_independent(study, trial, param_name, param_distribution)
