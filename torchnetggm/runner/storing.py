"""Writing what `load_results` reads: each stage's files, and its entry in ``results.json``."""

import json
import math
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

import networkx
import numpy as np
import pandas as pd
import torch

from torchnetggm.io.archive import write_archive
from torchnetggm.io.own_csv import write_csv
from torchnetggm.metrics import recovery
from torchnetggm.runner.config import Config
from torchnetggm.runner.inputs import Inputs
from torchnetggm.runner.results import CONTEXT, CONTEXT_KIND, RECORD, STAGE_FILES, set_name
from torchnetggm.runner.stages import Stage

# XML has no way to write these, not even escaped.
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def store_stage(
    stage: Stage, result: Any, config: Config, inputs: Inputs, folder: Path
) -> dict[str, Any]:
    """Write a stage's files into `folder`, and return its entry."""
    paths = [folder / name for name in STAGE_FILES[stage.name]]
    if isinstance(result, pd.DataFrame):
        write_csv(_flat(result, list(inputs.networks)), paths[0])
        entry = {"criterion_name": stage.estimator.criterion, "rows": result.to_dict("records")}
        if config.permutation_test and stage.name == "permutation_test":
            entry["permutations"] = config.permutation_test.permutations
        return entry | {"converged": result["converged"].all()}

    model_file, *exports = paths
    result.save(model_file)
    if exports:
        edges_file, graph_file, table_file, *draws_file = exports
        write_csv(result.edges_, edges_file)
        networkx.write_graphml(_graph(result, inputs), graph_file)
        write_csv(result.eta_table_ if draws_file else result.search_history_, table_file)
        if draws_file:
            result.to_arviz().to_netcdf(str(draws_file[0]))
    entry = _spike_slab_entry(result) if stage.name == "spike_slab" else _lasso_entry(result)
    entry |= {"n_edges": len(result.edges_), "converged": result.converged_}
    if (truth := inputs.context.get("true_partial_correlation")) is not None:
        entry["recovery"] = _recovery(result, truth)
    return entry


def store_context(inputs: Inputs, folder: Path) -> None:
    """Write what the figures need beside the fits."""
    metadata = {"variables": _plain(inputs.sample.names), "groups": inputs.groups}
    write_archive(folder / CONTEXT, CONTEXT_KIND, inputs.context, metadata)


def store_record(record: dict[str, Any], folder: Path) -> None:
    """Write ``results.json`` as strict JSON, in which a number that is not finite is null."""
    text = json.dumps(_plain(record), indent=2, allow_nan=False)
    (folder / RECORD).write_text(text + "\n", encoding="utf-8")


def _lasso_entry(model: Any) -> dict[str, Any]:
    terms = ["intercept", *model.networks_]
    return {
        "beta": dict(zip(terms, model.beta_, strict=True)),
        "beta_range": dict(zip(terms, model.beta_range_, strict=True)),
        "criterion": model.criterion_,
        "criterion_name": model.criterion,
        "duality_gap": model.duality_gap_,
    }


def _spike_slab_entry(model: Any) -> dict[str, Any]:
    rows = model.eta_table_.to_dict("records")
    means: dict[str, dict[str, float]] = {}
    for row in rows:
        means.setdefault(row["parameter"], {})[row["network"]] = row["mean"]
    return {
        "sampler": model.sampler_,
        "form": model.form_,
        "prior": asdict(model.prior_),
        "eta": means,
        "eta_table": rows,
        "diagnostics": model.diagnostics_,
    }


def _recovery(model: Any, truth: np.ndarray) -> dict[str, float]:
    selected = networkx.to_numpy_array(model.to_networkx(), weight=None) > 0
    matrices = (truth, model.partial_correlation_, selected)
    return asdict(recovery(*(torch.tensor(matrix, device="cpu") for matrix in matrices)))


def _graph(model: Any, inputs: Inputs) -> networkx.Graph:
    graph = model.to_networkx()
    graph.graph["simulated"] = inputs.description["data"]["simulated"]
    places = inputs.context.get("coordinates")
    for position, node in enumerate(graph.nodes.values()):
        if inputs.groups and (group := inputs.groups[position]) is not None:
            node["group"] = _xml_text(group)
        if places is not None:
            node["x"], node["y"] = places[position].tolist()
    return networkx.relabel_nodes(graph, _xml_text)


def _xml_text(label: object) -> str:
    return _NOT_XML.sub(lambda match: match[0].encode("unicode_escape").decode(), str(label))


def _flat(table: pd.DataFrame, networks: list[str]) -> pd.DataFrame:
    """Give a spreadsheet one value per cell, where the comparison has tuples."""
    if "networks" not in table:
        return table
    betas = pd.DataFrame(
        [
            dict(zip(("intercept", *(f"slope_{name}" for name in names)), beta, strict=True))
            for names, beta in zip(table["networks"], table["beta"], strict=True)
        ],
        columns=["intercept", *(f"slope_{name}" for name in networks)],
    )
    flat = table.assign(networks=table["networks"].map(set_name))
    return flat.drop(columns=["beta", "cv_beta"], errors="ignore").join(betas)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
