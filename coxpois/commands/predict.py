"""`coxpois predict`."""

from typing import cast

from coxpois.errors import InputError
from coxpois.inference.record import Record
from coxpois.messages import min_cell
from coxpois.options.postfit import PredictOptions
from coxpois.output.small_cells import SmallCells
from coxpois.prediction.predict import predict
from coxpois.results.fit import as_fit
from coxpois.results.prediction import Prediction


def run(options: PredictOptions) -> Prediction:
    if options.fit is None:
        raise InputError("Name the folder of a saved fit, as in: coxpois predict results --primary new.csv")
    fit = as_fit(options.fit)
    record = cast(Record, fit.record)
    rule = SmallCells.of(options, record["options"])
    with min_cell(rule.fewest if options.average else None):
        return Prediction(*predict(record, fit.tables, options), options, record)
