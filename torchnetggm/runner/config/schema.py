"""A whole config, with the sections that say what to fit and where.

A key whose default is None takes the estimator's own default, which is therefore stated once.
docs/configuration.md describes every key.
"""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from torchnetggm.runner.config.fields import (
    MAY_BE_EMPTY,
    SWITCH,
    Count,
    Name,
    Number,
    OutputPath,
    Positive,
    Section,
    Several,
    Share,
    Whole,
)
from torchnetggm.runner.config.sources import (
    DataConfig,
    NetworkConfig,
    PreprocessConfig,
    VariablesConfig,
)

FORMAT_VERSION = 1
_ANALYSES = ("glasso", "comparison", "permutation_test", "spike_slab")

Criterion = Literal["bic", "ebic", "cv"]
Search = Literal["bayesopt", "grid"]


class GlassoConfig(Section):
    criterion: Criterion = "bic"
    search: Search = "bayesopt"
    beta: tuple[Number, ...] | None = None
    gamma: Annotated[Number, Field(ge=0)] | None = None
    cv: Several | None = None
    contiguous: bool = False
    evaluations: Count | None = None
    batch_size: Count | None = None
    bounds: tuple[tuple[Number, Number], ...] | None = None
    forced_edges: tuple[tuple[Name, Name], ...] | None = None
    forbidden_edges: tuple[tuple[Name, Name], ...] | None = None
    tol: Positive | None = None


class RepeatedSearchConfig(Section):
    """An analysis made of many searches, which may want a cheaper one than ``glasso`` has."""

    criterion: Criterion | None = None
    search: Search | None = None
    evaluations: Count | None = None


class ComparisonConfig(RepeatedSearchConfig):
    cv: Several | None = None
    contiguous: bool = False


class PermutationConfig(RepeatedSearchConfig):
    permutations: Count = 99


class PriorConfig(Section):
    g0: Positive | None = None
    m1: Number | None = None
    g1: Positive | None = None
    m2: Number | None = None
    g2: Positive | None = None
    s0: Positive | None = None
    diagonal_shape: Positive | None = None
    diagonal_scale: Positive | None = None


class SpikeSlabConfig(Section):
    sampler: Literal["auto", "nuts", "gibbs"] = "auto"
    form: Literal["auto", "exact", "relaxed", "paper"] | None = None
    prior: PriorConfig | None = None
    eta: tuple[tuple[Number, ...], ...] | None = None
    empirical_bayes: bool | None = None
    warmup: Whole | None = None
    draws: Count | None = None
    chains: Count | None = None
    svi_steps: Whole | None = None
    threshold: Share | None = None
    fdr: Share | None = None
    keep_draws: Whole | None = None


class ClusterConfig(Section):
    workers: Count | None = None
    scheduler: Annotated[str, Field(min_length=1)] | None = None

    @model_validator(mode="after")
    def _check_place(self) -> Self:
        self.require_one("workers", "scheduler")
        return self


def _expand_file_name(network: Any) -> Any:
    return {"path": network} if isinstance(network, str) else network


Network = Annotated[NetworkConfig, BeforeValidator(_expand_file_name)]


class Config(Section):
    """The settings of one run. A sweep is a list of these."""

    format_version: Count = FORMAT_VERSION
    data: DataConfig
    variables: Annotated[VariablesConfig, MAY_BE_EMPTY] = VariablesConfig()
    preprocess: Annotated[PreprocessConfig, MAY_BE_EMPTY] = PreprocessConfig()
    networks: Annotated[dict[Name, Network] | None, MAY_BE_EMPTY] = None
    glasso: Annotated[GlassoConfig | None, SWITCH] = None
    comparison: Annotated[ComparisonConfig | None, SWITCH] = None
    permutation_test: Annotated[PermutationConfig | None, SWITCH] = None
    spike_slab: Annotated[SpikeSlabConfig | None, SWITCH] = None
    output: OutputPath
    seed: Whole = 0
    device: Annotated[str, Field(pattern=r"^(auto|cpu|cuda(:[0-9]{1,3})?)$")] = "auto"
    threads: Annotated[Count, Field(le=1024)] | None = None
    cluster: ClusterConfig | None = None

    def as_json(self, *, only: set[str] | None = None) -> dict[str, Any]:
        """Return the settings, or `only` some sections, as they would be written in a file."""
        return self.model_dump(mode="json", include=only, exclude_none=True)

    @field_validator("format_version")
    @classmethod
    def _check_version(cls, version: int) -> int:
        if version > FORMAT_VERSION:
            raise ValueError(
                f"is {version}, and this torchnetggm reads up to {FORMAT_VERSION}. Upgrade it"
            )
        return version

    @model_validator(mode="after")
    def _check_sections_agree(self) -> Self:
        data, steps = self.data, self.preprocess
        if not self.given(*_ANALYSES):
            raise ValueError(
                f"has nothing to fit. Add one of the sections {', '.join(_ANALYSES)}; "
                "`glasso: {}` fits the lasso with its defaults"
            )
        if data.sample_size is not None and (steps != PreprocessConfig() or self._uses_folds()):
            raise ValueError(
                "gives a covariance matrix (data.sample_size), which has no rows to preprocess "
                "or to cross-validate"
            )
        if steps.panel and data.long is None:
            raise ValueError("has preprocess.panel, which needs a long table (data.long)")
        if steps.merge_regions and self.variables.coordinates is None:
            raise ValueError("has preprocess.merge_regions, which needs variables.coordinates")
        return self

    def _uses_folds(self) -> bool:
        searches = (self.glasso, self.comparison, self.permutation_test)
        scores_folds = self.comparison is not None and self.comparison.cv is not None
        return scores_folds or any(each is not None and each.criterion == "cv" for each in searches)
