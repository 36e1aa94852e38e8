"""What a finished run writes for TensorBoard: its figures, its scores and its row of HParams."""

from __future__ import annotations

import shutil
from collections.abc import Mapping
from hashlib import sha256
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import api_pb2, summary_v2
from tensorboard.plugins.hparams.metadata import SESSION_END_INFO_TAG, create_summary_metadata
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData, SessionEndInfo

from deepinc.descriptions import spelled_out
from deepinc.events import append_events, scalar
from deepinc.learners.protocol import State
from deepinc.runs.files import writing
from deepinc.settings import Settings

_OF_A_NETWORK = ("encoder.", "network.", "trainer.")


def log_curves(folder: Path, curves: State) -> None:
    """Write saved curves as they were logged: by name, part and network, rows of (step, value)."""
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        for name, parts in curves.items():
            for part, networks in parts.items():
                for network, points in networks.items():
                    tag = f"{name}/{network}"
                    append_events(folder / part, [(scalar(tag, y), int(x)) for x, y in points])


def hyperparameters(settings: Settings, swept: Mapping[str, str]) -> dict[str, Any]:
    """The settings that tell this run from others: those swept or changed, and its model's name.

    Those swept come first. Any that never change would bury the rest, so they are left out.
    """
    usual, given = spelled_out(Settings().record()), spelled_out(settings.record())
    named = {*swept, "learner", "encoder"}
    shown: dict[str, Any] = dict(swept)
    for key, value in given.items():
        name = key.removesuffix(".name")
        unused = key.startswith(_OF_A_NETWORK) and not settings.has_network
        if unused or name == "encoder.code" or name.startswith("labels"):
            continue
        if name in named or value != usual.get(key):
            shown[name] = value if isinstance(value, int | float) else str(value)
    return shown


def log_run(
    folder: Path,
    place: Path,
    settings: Mapping[str, Any],
    scalars: Mapping[str, float],
    images: Mapping[str, bytes],
) -> None:
    """`place` is the run's own folder. HParams merges runs of one name, so that is in the name."""
    place = place.absolute()
    where = f"({place.parent.name}/{place.name} #{sha256(bytes(place)).hexdigest()[:4]})"
    name = " ".join([*(f"{key}={value}" for key, value in settings.items()), where])
    summaries = [summary_v2.hparams_pb(dict(settings), trial_id=name)]
    summaries += [scalar(tag, value) for tag, value in scalars.items()]
    for tag, png in images.items():
        width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
        image = Summary.Image(encoded_image_string=png, width=width, height=height, colorspace=4)
        summaries.append(Summary(value=[Summary.Value(tag=f"figures/{tag}", image=image)]))
    end = HParamsPluginData(session_end_info=SessionEndInfo(status=api_pb2.STATUS_SUCCESS))
    ending = Summary.Value(tag=SESSION_END_INFO_TAG, metadata=create_summary_metadata(end))
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        append_events(folder, [(summary, 0) for summary in (*summaries, Summary(value=[ending]))])
