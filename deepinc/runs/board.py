"""Writes a finished run's curves, figures, scores and row of HParams for TensorBoard."""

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

from deepinc.events import append_events, scalar
from deepinc.learners.protocol import State
from deepinc.runs.files import writing
from deepinc.settings import Settings
from deepinc.settings.descriptions import spelled_out

_NETWORK_SETTINGS = ("encoder.", "network.", "trainer.")


def log_curves(folder: Path, curves: State) -> None:
    """Write saved training curves, nested by name, part and network, as rows of (step, value)."""
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        for name, parts in curves.items():
            for part, networks in parts.items():
                for network, points in networks.items():
                    tag = f"{name}/{network}"
                    append_events(folder / part, [(scalar(tag, y), int(x)) for x, y in points])


def hyperparameters(settings: Settings, swept: Mapping[str, str]) -> dict[str, Any]:
    """Return the settings that tell this run from others, with those swept first.

    Defaults would bury the rest, so they are left out, but for the learner and the encoder.
    """
    defaults, given = spelled_out(Settings().record()), spelled_out(settings.record())
    always_shown = {*swept, "learner", "encoder"}
    shown: dict[str, Any] = dict(swept)
    for key, value in given.items():
        name = key.removesuffix(".name")
        unused = key.startswith(_NETWORK_SETTINGS) and not settings.has_network
        if unused or name == "encoder.code" or name.startswith("labels"):
            continue
        if name in always_shown or value != defaults.get(key):
            shown[name] = value if isinstance(value, int | float) else str(value)
    return shown


def log_run(
    folder: Path,
    run_folder: Path,
    settings: Mapping[str, Any],
    scalars: Mapping[str, float],
    images: Mapping[str, bytes],
) -> None:
    """Write a run's row of HParams, with its scores and PNG images, to `folder`.

    HParams merges runs of the same name, so the name ends with the `run_folder`.
    """
    run_folder = run_folder.absolute()
    where = (
        f"({run_folder.parent.name}/{run_folder.name} #{sha256(bytes(run_folder)).hexdigest()[:4]})"
    )
    name = " ".join([*(f"{key}={value}" for key, value in settings.items()), where])
    summaries = [summary_v2.hparams_pb(dict(settings), trial_id=name)]
    summaries += [scalar(tag, value) for tag, value in scalars.items()]
    for tag, png in images.items():
        # A PNG's header has its size in these bytes.
        width, height = int.from_bytes(png[16:20]), int.from_bytes(png[20:24])
        image = Summary.Image(encoded_image_string=png, width=width, height=height, colorspace=4)
        summaries.append(Summary(value=[Summary.Value(tag=f"figures/{tag}", image=image)]))
    end = HParamsPluginData(session_end_info=SessionEndInfo(status=api_pb2.STATUS_SUCCESS))
    ending = Summary.Value(tag=SESSION_END_INFO_TAG, metadata=create_summary_metadata(end))
    with writing(folder):
        shutil.rmtree(folder, ignore_errors=True)
        append_events(folder, [(summary, 0) for summary in (*summaries, Summary(value=[ending]))])
