"""The commands, each with where its options and its work are. Nothing heavy is imported until one is run."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from coxpois.messages import min_cell
from coxpois.options.describe import DESCRIBE_OUT
from coxpois.options.groups.results import DEFAULT_OUT
from coxpois.options.postfit import COMPARE_OUT, PREDICT_OUT


def _resolve(reference: str) -> Any:
    module, _, name = reference.partition(":")
    return getattr(import_module(f"coxpois.{module}"), name)


@dataclass(frozen=True)
class Command:
    help: str
    options_at: str  # "module:name" of its options' dataclass
    run_at: str  # "module:name" of the function that takes those options and does the work
    default_out: str | None = DEFAULT_OUT  # on the command line; from Python nothing is written unless asked
    saves_itself: bool = False  # otherwise `run` saves the result in `out`
    group: str = "Cox regression"
    positional: str | None = None  # the option that bare arguments give, in place of a control file

    @property
    def options(self) -> type:
        return _resolve(self.options_at)

    @property
    def name(self) -> str:
        return next(name for name, command in COMMANDS.items() if command is self)

    def run(self, options: Any) -> Any:
        out = None if self.saves_itself else getattr(options, "out", None)
        if out is not None:
            from coxpois.output.result_folders import check_writable, inputs_of

            check_writable(out, command=self.name, inputs=inputs_of(options))
        with min_cell(getattr(options, "min_cell", None)):
            result = _resolve(self.run_at)(options)
            if out is not None:
                result.save(out)
        return result


def _core(help: str, options: str, run: str, default_out: str | None) -> Command:
    return Command(help, f"options.{options}", f"commands.{run}", default_out, saves_itself=True)


def _companion(name: str, help: str) -> Command:
    package = f"companions.{name}"
    return Command(help, f"{package}.options:Options", f"{package}.command:run", group="Companion methods")


COMMANDS = {
    "fit": _core(
        "Fit a Cox model, with time-varying exposure and random effects.", "fit:FitOptions", "fit:fit_one", DEFAULT_OUT
    ),
    "describe": Command(
        "Describe a cohort: Table 1, rates, exclusions and survival curves.",
        "options.describe:DescribeOptions",
        "commands.describe:run",
        DESCRIBE_OUT,
    ),
    "predict": Command(
        "Predict hazards and survival for new people from a saved fit.",
        "options.postfit:PredictOptions",
        "commands.predict:run",
        PREDICT_OUT,
        positional="fit",
    ),
    "compare": Command(
        "Put several fits in one table and one forest plot.",
        "options.postfit:CompareOptions",
        "commands.compare:run",
        COMPARE_OUT,
        positional="fits",
    ),
    "check": _core(
        "Given fit's options, report roles, counts and every problem, without fitting.",
        "fit:FitOptions",
        "check:check",
        None,
    ),
    "load": _core("Import tables once into a store that serves many fits.", "fit:LoadOptions", "load:load", None),
    "simulate": _core(
        "Make up an air-pollution cohort of any size.", "simulate:SimulateOptions", "simulate:simulate", "cohort"
    ),
    "smr": _companion("smr", "Standardized mortality ratios by area, with shrinkage and heterogeneity."),
    "aggregate": _companion("aggregate", "Rate ratios from a survey combined with registry totals."),
    "hybrid": _companion("hybrid", "Odds ratios from area totals and a case-control sample in each area."),
    "gee": _companion("gee", "Odds ratios from a case-control or random sample of a clustered cohort."),
    "timeseries": _companion("timeseries", "Daily counts against pollution, site by site and pooled."),
    "incidence": _companion("incidence", "Cumulative incidence of competing risks in clusters."),
}
