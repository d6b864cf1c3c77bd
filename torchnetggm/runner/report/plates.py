"""Which figures a report has, and their captions."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from torchnetggm import plots
from torchnetggm.runner.report.canvas import Plate
from torchnetggm.runner.report.wording import CRITERIA, fitted_models
from torchnetggm.runner.results import Results
from torchnetggm.spike_slab.prior import ETA_ROWS

# A graph needs the larger size once it has more variables than this.
SMALL_GRAPH, GRAPH_INCHES = 30, (6.5, 9.0)
SINGLE_PANEL_INCHES = 6.0


def network_plates(results: Results) -> Iterator[Plate]:
    """The comparison of sets of networks."""
    if (table := results.comparison) is not None:
        criterion = results.record["comparison"]["criterion_name"]
        yield Plate(
            f"How far each set's {CRITERIA[criterion]} is above the lowest. Shorter is better.",
            [partial(plots.plot_comparison, table, criterion)],
            row_inches=0.4 + 0.3 * len(table),
        )


def model_plates(results: Results) -> Iterator[Plate]:
    """Each graph, the edges on which the fits differ, and their recovery of a known truth."""
    models = fitted_models(results)
    for key, (name, model) in models.items():
        if key != "plain_glasso" and len(model.edges_):
            caption = f"The graph of the {name}. Wider edges have stronger partial correlations."
            yield _graph(results, caption, plots.plot_graph, model)
    for (old_name, old), (name, model) in pairwise(models.values()):
        if len(model.edges_) and len(old.edges_):
            caption = f"The edges that only one of the {name} and the {old_name} has."
            yield _graph(results, caption, plots.plot_edge_difference, model, old, (name, old_name))
    if models and (truth := results.true_partial_correlation) is not None:
        yield _row(
            "Each model's estimates against the simulated truth, with a point per pair.",
            [partial(_recovery, name, model, truth) for name, model in models.values()],
        )


def lasso_plates(results: Results) -> Iterator[Plate]:
    """The search for β, and each network against the estimates."""
    if (model := results.glasso) is None:
        return
    names = ["intercept", *model.networks_]
    if model.beta is None:
        criterion = CRITERIA[model.criterion]
        yield _row(
            f"The {criterion} at every point searched, against each entry of β. A narrow valley "
            "means that the entry is well determined.",
            [partial(plots.plot_search, model, name) for name in names],
        )
        if model.networks_:
            yield _row(
                f"The same points in planes of β, coloured by the {criterion}.",
                [partial(plots.plot_search, model, names[0], name) for name in names[1:]],
                columns=2,
            )
    if model.networks_ and model.n_edges_:
        yield _row(
            "The lasso's partial correlation of each pair, against each network.",
            [partial(plots.plot_partial_correlations, model, name) for name in model.networks_],
        )
    if (plain := results.plain_glasso) is not None and plain.n_edges_:
        labels = list(model.variable_names_)
        yield _row(
            "The linearity check, from the plain lasso's partial correlations ρ. The models assume "
            "a straight line, so a clear bend among well-filled bins calls for a transform.",
            [
                partial(plots.plot_linearity, plain, pd.DataFrame(matrix, labels, labels), name)
                for name, matrix in model.networks_.items()
            ],
        )


def spike_slab_plates(results: Results) -> Iterator[Plate]:
    """η, its effect on the pairs, its traces, and the prior."""
    if (model := results.spike_slab) is None:
        return
    networks = list(model.networks_)
    if networks and model.eta is None:
        yield Plate(
            "Each network's effect on the slab, with its 95% interval. A filled point marks an "
            "interval that excludes zero.",
            [partial(plots.plot_eta, model, row) for row in ETA_ROWS],
            row_inches=0.7 + 0.35 * len(networks),
        )
    if networks:
        yield _row(
            "The posterior mean partial correlation of each pair, against each network.",
            [partial(plots.plot_partial_correlations, model, name) for name in networks],
        )
        yield _row(
            "The probability of an edge, against each network.",
            [partial(plots.plot_edge_probability, model, name) for name in networks],
        )
    if model.eta is None:
        yield Plate(
            "The draws of η, with a colour per chain. Good chains overlap and stay level.",
            [
                partial(plots.plot_trace, model, row, name)
                for name in ["intercept", *networks]
                for row in ETA_ROWS
            ],
            row_inches=1.6,
        )
    yield _row(
        "Partial correlations before and after seeing the data. Estimates beyond the reach of the "
        "prior say that it is too tight.",
        [partial(plots.plot_prior_posterior, model)],
    )


def residual_plates(results: Results) -> Iterator[Plate]:
    """The checks of the models' assumptions."""
    if (residuals := results.residuals) is None:
        return
    caption = (
        "The models assume Gaussian data. A curve that leaves the line calls for the nonparanormal "
        "transform, unless that was applied."
    )
    panels = [partial(plots.plot_normal_quantiles, residuals)]
    if results.fitted_values is not None:
        caption += (
            " Against the fitted values, a bend or a funnel says that the regression fits badly."
        )
        panels.append(partial(plots.plot_residuals, residuals, results.fitted_values))
    yield _row(caption, panels)
    yield _row(
        "The models assume independent rows. The band should then stay near the dashed lines. "
        "This checks the rows in the order given, so it is of most use for a time series.",
        [partial(plots.plot_autocorrelation, residuals, partial=flag) for flag in (False, True)],
    )


def _recovery(name: str, model: Any, truth: pd.DataFrame, ax: Axes) -> Axes:
    plots.plot_recovery(model, truth, ax=ax).set_ylabel(name)
    return ax


def _row(caption: str, panels: list[Any], columns: int = 3) -> Plate:
    if len(panels) == 1:
        return Plate(caption, panels, row_inches=3.2, width_inches=SINGLE_PANEL_INCHES)
    return Plate(caption, panels, columns=2 if len(panels) == 4 else columns)


def _graph(results: Results, caption: str, plot: Any, *arguments: Any) -> Plate:
    places = {"coordinates": results.coordinates, "distances": results.distances}
    panel = partial(plot, *arguments, groups=results.groups, **places)
    inches = GRAPH_INCHES[results.record["data"]["p"] > SMALL_GRAPH]
    return Plate(caption, [panel], row_inches=0.85 * inches, width_inches=inches)
