"""The self-contained HTML report. It holds no subject-level data."""

from __future__ import annotations

from base64 import b64encode
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from deepinc.data.study import COUNTS_KEY, PROFILES_KEY, VALUES_KEY
from deepinc.report import sentences, text
from deepinc.report.command import command
from deepinc.report.contents import Contents
from deepinc.report.methods import methods, references
from deepinc.report.question import question, words
from deepinc.report.sentences import headline
from deepinc.report.summary import short_table, test_lines
from deepinc.results.record import Record
from deepinc.results.tables import first_groups


def page(contents: Contents, images: dict[str, dict[str, bytes]], versions: dict[str, str]) -> str:
    record, whole = contents.record, contents.whole
    paragraph, clock = methods(whole), {"time": text.time_name(record)}
    templates = Environment(
        loader=PackageLoader("deepinc.report", "."), autoescape=True, undefined=StrictUndefined
    )
    return templates.get_template("page.html").render(
        settings=whole.settings,
        panel=record.panel,
        audit=record.study.audit,
        source=record.origin.source,
        serious=[finding.message for finding in whole.findings if finding.is_serious],
        warnings=[finding.message for finding in whole.findings if not finding.is_serious],
        versions=versions,
        images={name: _address(files) for name, files in images.items()},
        headline=headline(whole),
        further=[_section(other) for other in contents.further],
        hazards=record.panel.kind == "risk",
        competing=record.panel.has_competing_events,
        reference=text.reference_name(record),
        shown_rule=text.rule_name(record),
        first_groups=" and ".join(map(str, first_groups(record))),
        several=whole.study.shared is not None,
        quantity=text.quantity(record),
        moment=text.at(record, text.main_time(record)),
        tests=test_lines(record),
        level=f"{100 * record.settings.level:g}%",
        estimator=record.settings.chosen_estimator,
        methods=paragraph,
        references=references(paragraph),
        treatment=text.named(record, "treatment"),
        outcome=text.named(record, "outcome"),
        tables=contents.tables | _rounded(contents),
        asked=question(whole),
        null=f"{record.grid.policy.null:g}",
        rules=whole.grid.rules,
        amount=words(record).amount,
        weighted=bool(record.origin.layout.weights),
        imputations=record.pooled[0].imputations if record.pooled else 0,
        shift=sentences.shift_sentence(record) if record.settings.sensitivity else "",
        memory="" if record.cells.lasting is None else sentences.memory_sentence(record),
        tipping=sentences.tipping_sentence(contents) if contents.tipping else "",
        command=command(whole),
        short=short_table(whole),
        counts_key=COUNTS_KEY,
        profiles_key=PROFILES_KEY,
        values_key=VALUES_KEY,
        counts=record.study.counts().rename(columns=clock),
        check=_joint_check(contents),
        scores=_with_decimals(record.scores, dict.fromkeys(record.scores.columns[1:], 4)),
        weights=_weights(whole).rename(columns=clock),
    )


def _section(contents: Contents) -> dict[str, Any]:
    """What the page says of a further outcome."""
    record = contents.whole
    return {
        "quantity": text.quantity(record),
        "moment": text.at(record, contents.time),
        "short": short_table(record),
        "tests": test_lines(record),
        "measures": _measures(contents),
    }


def _with_decimals(table: pd.DataFrame, decimals: dict[str, int]) -> pd.DataFrame:
    """With these columns as text, each to its own number of decimals."""

    def shown(name: str) -> list[str]:
        return ["" if pd.isna(value) else f"{value:z.{decimals[name]}f}" for value in table[name]]

    return table.assign(**{name: shown(name) for name in decimals})


def _measures(contents: Contents) -> pd.DataFrame:
    """One outcome's ratios, E-values and numbers needed to treat, as text."""
    rows = contents.measures
    if rows.empty:
        return rows
    table = rows.filter(["rule"]).assign(delta=rows["delta"].map("{:g}".format))
    for name in rows.columns.intersection(["risk_ratio", "hazard_ratio"]):
        limits = rows[[name, f"{name}_low", f"{name}_high"]]
        limits = limits.set_axis(["estimate", "conf_low", "conf_high"], axis=1)
        table[name] = text.Units(least=2).intervals(limits)
    if rows["e_value"].notna().any():
        records = rows.to_dict("records")
        table["E-value (of the interval)"] = [
            "" if pd.isna(r["e_value"]) else f"{r['e_value']:.2f} ({r['e_value_interval']:.2f})"
            for r in records
        ]
        table["number needed to treat"] = [*map(_needed, records)]
    return table.assign(reliable=rows["reliable"].map({True: "yes", False: "NO"}))


def _needed(row: dict[Any, Any]) -> str:
    """As Altman (1998) writes it: an interval that holds no effect runs through infinity."""
    if pd.isna(row["nnt"]):
        return ""
    estimate, low, high = (
        f"{abs(row[name]):,.0f} to {'benefit' if row[name] > 0 else 'harm'}"
        for name in ("nnt", "nnt_low", "nnt_high")
    )
    if row["nnt_low"] * row["nnt_high"] < 0:
        return f"{estimate} ({low}, through ∞, to {high})"
    fewest, most = sorted([abs(row["nnt_low"]), abs(row["nnt_high"])])
    return f"{estimate} ({fewest:,.0f} to {most:,.0f})"


def _address(files: dict[str, bytes]) -> str:
    kind, content = ("svg+xml", files["svg"]) if "svg" in files else ("png", files["png"])
    return f"data:image/{kind};base64,{b64encode(content).decode()}"


def _rounded(contents: Contents) -> dict[str, pd.DataFrame]:
    """The tables that hold numbers, as text."""
    record, tables, found = contents.record, contents.tables, {}
    places, scale = text.digits(record), record.settings.scale
    if "benchmarks" in tables:
        gammas = contents.benchmarks[[*contents.tipping]]
        cells = gammas.map(lambda gamma: "" if pd.isna(gamma) else f"{gamma:z.{places}f}")
        found["benchmarks"] = contents.benchmarks.iloc[:, :1].assign(**cells)
    for name in tables.keys() & {"group_contrasts", "rule_contrasts"}:
        rows, deltas = tables[name], contents.horizon.grid.deltas
        rows = rows[(rows["time"] == contents.time) & rows["delta"].isin(deltas)]
        cells = {text.scale_name(record): text.units(record, scale).intervals(rows)}
        cells |= {"reliable": rows["reliable"].map({True: "yes", False: "NO"})}
        found[name] = rows.filter(["group", "rule"]).assign(
            delta=rows["delta"].map("{:g}".format), **cells
        )
    if "code_groups" in tables:
        decimals = {"treatment": 3, "treatment_z": 1, "outcome": places, "outcome_z": 1}
        found["code_groups"] = _with_decimals(tables["code_groups"], decimals)
    if "measures" in tables:
        found["measures"] = _measures(contents)
    return found


def _joint_check(contents: Contents) -> pd.DataFrame | None:
    record, places = contents.record, text.digits(contents.record) + 1
    if record.cells.treatment_bias is None:
        return None
    rows = contents.rows(record.diagnostics)
    table = {"delta": [f"{delta:g}" for delta in rows.index]}
    for kind in ("treatment", "dropout"):
        pairs = zip(rows[f"{kind}_bias"], rows[f"{kind}_bias_error"], strict=True)
        table[f"bias from {kind}"] = [
            f"{bias:z.{places}f} ({error:.{places}f})" for bias, error in pairs
        ]
    if "propensity_bias" in rows:  # formats 1 to 3 have no such estimate
        shown = f"{{:z.{places}f}}".format
        table["from the propensity's squared error"] = rows["propensity_bias"].map(shown).tolist()
        table["interval moved by"] = rows["moved"].map(shown).tolist()
        table["widened by"] = (rows["widened"] - 1).map("{:z.0%}".format).tolist()
    errors = contents.rows(record.estimates)["std_error"].map(f"{{:.{places}f}}".format)
    return pd.DataFrame(table | {"standard error of the estimate": errors.tolist()})


def _weights(record: Record) -> pd.DataFrame:
    table = record.diagnostics
    rows = table[table["delta"].isin(text.landmarks(record))]
    formats = {
        "delta": "g",
        "ess": ".0f",
        "mean_weight": ".2f",
        "max_weight": ".3g",
        "capped": ".1%",
        "floored": ".1%",
    }
    shown = rows[[name for name in ("group", "rule", "time") if name in rows]].copy()
    for name, pattern in formats.items():
        shown[name] = ["" if pd.isna(value) else format(value, pattern) for value in rows[name]]
    return shown.assign(
        reliable=rows["reason"].map(lambda reason: f"NO: {reason}" if reason else "yes")
    )
