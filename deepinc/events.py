"""Writes TensorBoard's event files. torch's own writer would cost its import and a thread."""

from __future__ import annotations

import time
from collections.abc import Iterable
from pathlib import Path

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

_FILE = "events.out.tfevents.0.deepinc"


def scalar(tag: str, value: float) -> Summary:
    """One number under a tag, as TensorBoard stores it."""
    return Summary(value=[Summary.Value(tag=tag, simple_value=value)])


def append_events(folder: Path, summaries: Iterable[tuple[Summary, int]]) -> None:
    """Add summaries, each with its step, to the run that TensorBoard sees in this folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / _FILE).open("ab") as file:
        events = [Event(wall_time=time.time(), step=step, summary=s) for s, step in summaries]
        if not file.tell():
            events.insert(0, Event(wall_time=time.time(), file_version="brain.Event:2"))
        for event in events:
            RecordWriter(file).write(event.SerializeToString())
