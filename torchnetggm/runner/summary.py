"""What the terminal says before a run and after it."""

from typing import Any

from torchnetggm.runner.inputs import Inputs
from torchnetggm.runner.report import findings
from torchnetggm.runner.results import Results
from torchnetggm.runner.terminal import Terminal

_MODELS = {"plain_glasso": "lasso, no networks", "glasso": "lasso", "spike_slab": "spike-and-slab"}


def print_understood(inputs: Inputs, terminal: Terminal) -> None:
    """Say what was read, so that a misreading is seen before the fit and not after it."""
    data = inputs.description["data"]
    terminal.say(f"Data: {data['source']}", "bold")
    terminal.say(f"  {data['n']:,} rows and {data['p']:,} variables.")
    for sentence in (*data["notes"], *inputs.description["networks"].values()):
        terminal.say(f"  {sentence}")
    if not inputs.networks:
        terminal.say("  There are no networks.")
    for sentence in inputs.warnings:
        terminal.warn(sentence)


def print_summary(results: Results, terminal: Terminal) -> None:
    """Print the findings, the small tables behind them, and every warning."""
    record = results.record
    terminal.heading("Results, on simulated data" if record["data"]["simulated"] else "Results")
    for sentence in findings(results):
        terminal.say(f"- {sentence}")
    for print_table in (_models, _comparison, _permutations):
        print_table(record, terminal)
    if record["warnings"]:
        terminal.say("")
    for sentence in record["warnings"]:
        terminal.warn(sentence)


def _models(record: dict[str, Any], terminal: Terminal) -> None:
    models = {title: record[stage] for stage, title in _MODELS.items() if stage in record}
    columns = [("n_edges", "edges", ",d"), ("criterion", "criterion", ",.1f")]
    columns += [
        ("squared_error", "squared error", ".3f"),
        ("false_discovery_rate", "false edges", ".0%"),
        ("false_negative_rate", "true edges missed", ".0%"),
    ]
    rows = [{**entry, **entry.get("recovery", {})} for entry in models.values()]
    _print(terminal, "model", list(models), rows, columns)


def _comparison(record: dict[str, Any], terminal: Terminal) -> None:
    rows = record.get("comparison", {}).get("rows", [])
    names = [" + ".join(row["networks"]) or "(none)" for row in rows]
    columns = [("criterion", "criterion", ",.1f"), ("n_edges", "edges", ",d")]
    _print(terminal, "networks", names, rows, [*columns, ("cv_score", "held-out score", ",.3f")])


def _permutations(record: dict[str, Any], terminal: Terminal) -> None:
    rows = record.get("permutation_test", {}).get("rows", [])
    columns = [("p_value_alone", "p, alone", ".3f"), ("p_value", "p, given the others", ".3f")]
    _print(terminal, "network", [row["network"] for row in rows], rows, columns)


def _print(
    terminal: Terminal,
    title: str,
    names: list[str],
    rows: list[dict[str, Any]],
    columns: list[tuple[str, str, str]],
) -> None:
    """Print those of the (key, heading, format) `columns` that some row has."""
    if not rows:
        return
    columns = [column for column in columns if any(column[0] in row for row in rows)]
    terminal.say("")
    terminal.table(
        [title, *(heading for _, heading, _ in columns)],
        (
            [
                name if row["converged"] else f"{name} (not converged)",
                *(
                    "" if row.get(key) is None else format(row[key], form)
                    for key, _, form in columns
                ),
            ]
            for name, row in zip(names, rows, strict=True)
        ),
    )
