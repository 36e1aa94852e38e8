"""Where finished work is kept, so that a broken run can go on."""

from contextlib import AbstractContextManager, nullcontext
from pathlib import Path

from deepinc.learners.protocol import State


class Store:
    """This one keeps nothing. A run folder overrides it all."""

    keeps = False

    def get(self, kind: str, name: str) -> State | None:
        return None

    def put(self, kind: str, name: str, state: State) -> None:
        """Without a folder, nothing is written."""

    def log_folder(self, name: str) -> AbstractContextManager[Path | None]:
        return nullcontext()
