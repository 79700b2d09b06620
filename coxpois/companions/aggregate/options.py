"""The options of `coxpois aggregate`."""

from dataclasses import dataclass

from coxpois.companions.common.options import SampleOptions
from coxpois.options.fields import FLAG, NUMBER, choice, model_option, pairs, reuse
from coxpois.options.fit import FitOptions


@dataclass(frozen=True, kw_only=True)
class Options(SampleOptions):
    """Relative rates from a survey sample combined with registry totals by group."""

    method: str = model_option(
        choice("individual", "aggregated", "combined"),
        "Fit the sample's outcomes, the groups' totals, or both.",
        "combined",
    )
    correction: bool | None = model_option(
        FLAG, "Undo the flattening that sampled covariates cause. Default: on wherever totals are fitted."
    )
    fix: dict[str, float] = reuse(
        FitOptions,
        "fix",
        kind=pairs("variance=VALUE", NUMBER),
        help="Hold the variance between groups; individual.variance or aggregated.variance holds one part's.",
        group="Model",
    )
    sandwich: str = reuse(FitOptions, "sandwich")
    per: dict[str, float | str] = reuse(FitOptions, "per", help="The increment for a rate ratio. Default: 1.")
    max_iterations: int = reuse(FitOptions, "max_iterations", default=50)
