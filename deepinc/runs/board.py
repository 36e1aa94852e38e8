"""TensorBoard logs, written without torch so that any process can."""

from __future__ import annotations

import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, summary_v2
from tensorboard.plugins.hparams.metadata import SESSION_END_INFO_TAG, create_summary_metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData, SessionEndInfo
from tensorboard.summary.writer.record_writer import RecordWriter

from deepinc.learners.protocol import Monitor
from deepinc.runs.files import atomic, writing


def _event(summary: Summary | None, step: int = 0) -> bytes:
    content: dict[str, Any] = (
        {"file_version": "brain.Event:2"} if summary is None else {"summary": summary}
    )
    return Event(wall_time=time.time(), step=step, **content).SerializeToString()


def _scalar(tag: str, value: float) -> Summary:
    return Summary(value=[Summary.Value(tag=tag, simple_value=value)])


@contextmanager
def loss_log(folder: Path) -> Iterator[Monitor]:
    """A fold's curves, readable while it trains. Those of a broken attempt are cleared first."""
    shutil.rmtree(folder, ignore_errors=True)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / f"events.out.tfevents.{int(time.time())}.losses").open(
            "wb", buffering=0
        ) as file:
            records = RecordWriter(file)
            records.write(_event(None))
            yield lambda curve, epoch, loss: records.write(_event(_scalar(curve, loss), epoch))


def log_run(
    folder: Path, settings: dict[str, Any], losses: dict[str, float], images: dict[str, bytes]
) -> None:
    """The figures, and the run's row in the HParams tab."""
    summaries = [summary_v2.hparams_pb(settings)]
    summaries += [_scalar(f"out_of_fold/{name}", loss) for name, loss in losses.items()]
    for name, png in images.items():
        width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
        image = Summary.Image(encoded_image_string=png, width=width, height=height, colorspace=4)
        summaries.append(Summary(value=[Summary.Value(tag=f"figures/{name}", image=image)]))
    end = HParamsPluginData(session_end_info=SessionEndInfo(status=api_pb2.STATUS_SUCCESS))
    summaries.append(
        Summary(
            value=[Summary.Value(tag=SESSION_END_INFO_TAG, metadata=create_summary_metadata(end))]
        )
    )
    with atomic(folder / "events.out.tfevents.0.run") as file:
        records = RecordWriter(file)
        for summary in (None, *summaries):
            records.write(_event(summary))
