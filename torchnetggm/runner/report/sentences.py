"""The findings of a run, in plain sentences."""

from collections.abc import Iterator
from typing import Any

from torchnetggm.estimators.spike_slab.estimator import DEFAULT_THRESHOLD
from torchnetggm.runner.report.wording import CRITERIA, count, fitted_models, listing, number
from torchnetggm.runner.results import Results

LEVEL = 0.05  # a p-value of at most this passes

# What a positive and a negative entry in each row of η say of pairs where its network is high.
ETA_EFFECTS = {
    "probability": ("more likely", "less likely"),
    "location": ("more positive", "more negative"),
    "scale": ("more varied in strength", "less varied in strength"),
}


def findings(results: Results) -> list[str]:
    """Say what a run found, starting with which networks matter.

    Parameters
    ----------
    results : Results
        From `load_results`.

    Returns
    -------
    list of str
        Plain text, a finding each. One that rests on a fit that did not converge says so.
    """
    parts = (_permutations, _comparison, _caution, _lasso, _spike_slab, _agreement, _recovery)
    return [sentence for part in parts for sentence in part(results)]


def _hedged(sentence: str, converged: bool) -> str:
    return sentence if converged else f"{sentence} Do not rely on this: a fit did not converge."


def _can_pass(results: Results) -> bool:
    return bool(1 / (1 + results.record["permutation_test"]["permutations"]) <= LEVEL)


def _permutations(results: Results) -> Iterator[str]:
    if (table := results.permutation_test) is None:
        return
    copies = results.record["permutation_test"]["permutations"]
    if not _can_pass(results):
        yield (
            f"The permutation test is inconclusive: with {count(copies, 'permutation')}, no "
            f"p-value can reach {LEVEL}. Run at least {round(1 / LEVEL) - 1}, since a better fit "
            "alone is not proof that a network matters."
        )
        return
    for row in table.itertuples():
        alone, given = row.p_value_alone <= LEVEL, row.p_value <= LEVEL
        evidence = f"p = {row.p_value_alone:.2g}"
        if len(table) > 1:
            evidence += f" alone, and {row.p_value:.2g} given the others"
        if alone and given:
            verdict = f"The network “{row.network}” matters: it beats its shuffled copies"
        elif alone:
            verdict = (
                f"The network “{row.network}” matters alone, but adds no clear gain to the others"
            )
        elif given:
            verdict = f"The network “{row.network}” passes only given the others"
        else:
            verdict = f"There is no evidence that the network “{row.network}” matters"
        sentence = f"{verdict} ({evidence}; {copies:,} permutations)."
        if (alone or given) and max(row.gain, row.gain_alone) <= 0:
            sentence += " That is weak evidence, since adding it does not improve the fit."
        yield _hedged(sentence, row.converged)


def _failed(results: Results) -> set[str]:
    """Return the networks that were tested, and did not pass given the others."""
    test = results.permutation_test
    if test is None or not _can_pass(results):
        return set()
    return set(test["network"][test["p_value"] > LEVEL])


def _set_of(names: tuple[str, ...]) -> str:
    return " + ".join(f"“{name}”" for name in names) or "no network"


def _comparison(results: Results) -> Iterator[str]:
    if (table := results.comparison) is None:
        return
    criterion = CRITERIA[results.record["comparison"]["criterion_name"]]
    best, plain = table.iloc[0], table[table["networks"].map(len) == 0].iloc[0]
    sentence = f"Of {len(table)} sets of networks, "
    if best["networks"]:
        gain = number(plain["criterion"] - best["criterion"])
        winner = _set_of(best["networks"])
        sentence += f"{winner} has the lowest {criterion}, {gain} below the plain lasso's."
    else:
        sentence += f"none has a lower {criterion} than the plain lasso."
    if (rivals := int(table["tied"].sum()) - 1) > 0:
        preferred = table[table["preferred"]].iloc[0]
        sentence += (
            f" It is tied with {count(rivals, 'other set')}, within the noise of the search, so "
            f"prefer the smallest: {_set_of(preferred['networks'])}."
        )
    if doubtful := [f"“{name}”" for name in best["networks"] if name in _failed(results)]:
        sentence += (
            f" That is no evidence for {listing(doubtful)}: even a shuffled network can lower the "
            f"{criterion}."
        )
    if table["at_limit"][table["tied"]].any():
        sentence += " The best graph is as dense as the search allows, so this ranking is doubtful."
    yield _hedged(sentence, table["converged"].all())
    if "cv_score" in table:
        top = table.loc[table["cv_score"].idxmax()]
        gain = number(top["cv_score"] - plain["cv_score"])
        yield _hedged(
            f"On held-out rows {_set_of(top['networks'])} predicts best, by {gain} in "
            "log-likelihood per row over the plain lasso."
            if top["networks"]
            else "On held-out rows no set of networks predicts better than the plain lasso.",
            table["converged"].all(),
        )


def _caution(results: Results) -> Iterator[str]:
    lasso = results.glasso
    if results.permutation_test is not None:
        return
    if results.comparison is not None:
        criterion = results.record["comparison"]["criterion_name"]
    elif lasso is not None and lasso.networks_:
        criterion = lasso.criterion
    else:
        return
    yield (
        f"No permutation test was run. A lower {CRITERIA[criterion]} alone is not proof that a "
        "network matters, because even a shuffled network can lower it."
    )


def _size(name: str, model: Any) -> str:
    p, rho = model.n_features_in_, model.edges_["partial_correlation"]
    if rho.empty:
        return f"The {name} finds no edges: its graph of {p:,} variables is empty"
    return (
        f"The {name} finds {count(len(rho), 'edge')} among {count(p * (p - 1) // 2, 'pair')} of "
        f"variables ({(rho > 0).sum():,} positive, {(rho < 0).sum():,} negative)"
    )


def _lasso(results: Results) -> Iterator[str]:
    if (model := results.glasso) is None:
        return
    sentence = _size(*fitted_models(results)["glasso"])
    if (plain := results.plain_glasso) is not None:
        gain = plain.criterion_ - model.criterion_
        sentence += f", where the plain lasso finds {count(plain.n_edges_, 'edge')}"
        if results.comparison is None and gain:
            sentence += (
                f". Its {CRITERIA[model.criterion]} is {number(abs(gain))} "
                f"{'lower' if gain > 0 else 'higher'}"
            )
    sentence += "."
    if model.beta is not None:
        sentence += " Its β was given, not searched for."
    elif model.n_edges_:
        slopes = zip(model.networks_, model.beta_range_[1:], strict=True)
        ranges = {name: ends for name, ends in slopes if name not in _failed(results)}
        for side, names in (
            ("high", [f"“{name}”" for name, (_, high) in ranges.items() if high < 0]),
            ("low", [f"“{name}”" for name, (low, _) in ranges.items() if low > 0]),
        ):
            if names:
                verb = "is" if len(names) == 1 else "are"
                sentence += f" Its penalty favours pairs where {listing(names)} {verb} {side}."
    yield _hedged(sentence, model.converged_ and (plain is None or plain.converged_))


def _spike_slab(results: Results) -> Iterator[str]:
    if (model := results.spike_slab) is None:
        return
    threshold = DEFAULT_THRESHOLD if model.threshold is None else model.threshold
    rule = (
        f"with a probability above {threshold:g}"
        if model.fdr is None
        else f"at a false discovery rate of {model.fdr:g}"
    )
    size = _size(*fitted_models(results)["spike_slab"])
    yield _hedged(f"{size}, counting a pair as an edge {rule}.", model.converged_)
    if model.eta is not None:
        return
    table = model.eta_table_.set_index(["network", "parameter"])
    for network in model.networks_:
        rows = table.loc[network]
        effects = [
            words[0] if rows.at[parameter, "lower"] > 0 else words[1]
            for parameter, words in ETA_EFFECTS.items()
            if rows.at[parameter, "lower"] > 0 or rows.at[parameter, "upper"] < 0
        ]
        yield _hedged(
            f"By the spike-and-slab, edges are {listing(effects)} where “{network}” is high (each "
            "95% interval excludes zero)."
            if effects
            else f"The spike-and-slab sees no clear effect of “{network}” (all three 95% intervals "
            "include zero).",
            model.converged_,
        )


def _agreement(results: Results) -> Iterator[str]:
    lasso, spike_slab = results.glasso, results.spike_slab
    if lasso is None or spike_slab is None or lasso.edges_.empty or spike_slab.edges_.empty:
        return
    shared = len(lasso.edges_.merge(spike_slab.edges_, on=["source", "target"]))
    yield _hedged(
        f"The two models have {count(shared, 'edge')} in common.",
        lasso.converged_ and spike_slab.converged_,
    )


def _recovery(results: Results) -> Iterator[str]:
    for key, (name, model) in fitted_models(results).items():
        if (recovery := results.record[key].get("recovery")) is None:
            continue
        sentence = (
            f"Against the simulated truth, the {name} has a squared error of "
            f"{number(recovery['squared_error'])}. It finds "
            f"{1 - recovery['false_negative_rate']:.0%} of the true edges"
        )
        if len(model.edges_):
            sentence += f", and {recovery['false_discovery_rate']:.0%} of its edges are false"
        yield _hedged(f"{sentence}.", model.converged_)
