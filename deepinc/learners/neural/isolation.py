"""Runs torch and Lightning repeatably, and leaves the caller's global state as it was."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch


@contextmanager
def one_thread() -> Iterator[None]:
    """Runs torch on one thread, so that no number depends on how many folds run at once."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float32)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        torch.set_default_dtype(dtype)


def gpu_for(accelerator: str, position: int) -> int | None:
    """The GPU of the fold at this position, since folds take them in turn; or None."""
    count = torch.cuda.device_count() if accelerator in ("gpu", "cuda", "auto") else 0
    return position % count if count else None


@contextmanager
def isolated(seed: int, gpu: int | None = None) -> Iterator[None]:
    """Runs torch with its own seed and gradients on, and then restores the caller's state.

    No GPU but the one named is touched, since even seeding one starts CUDA.
    """
    with (
        one_thread(),
        torch.random.fork_rng(devices=[] if gpu is None else [gpu]),
        torch.inference_mode(False),
        torch.enable_grad(),
    ):
        torch.default_generator.manual_seed(seed)
        if gpu is not None:
            torch.cuda.default_generators[gpu].manual_seed(seed)
        yield


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Silence Lightning, and undo what it does to signals and the environment."""
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels, environment = [logger.level for logger in loggers], set(os.environ)
    handler, benchmark = signal.getsignal(signal.SIGINT), torch.backends.cudnn.benchmark
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
        for name in set(os.environ) - environment:
            del os.environ[name]
        torch.backends.cudnn.benchmark = benchmark
        if threading.current_thread() is threading.main_thread() and handler is not None:
            signal.signal(signal.SIGINT, handler)
