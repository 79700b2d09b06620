"""tests/fixtures/fit_v1 was saved once in format 1, and must never be written again."""

from pathlib import Path

import numpy as np
import pytest

import coxpois
from tests.fixtures.store_v1 import primary, secondary

SAVED = Path(__file__).parents[1] / "fixtures" / "fit_v1"
OPTIONS = {
    "formula": "ns(pm25, df=2) + age + C(smoker)", "strata": "sex", "clusters": "city", "fix": {"city.variance": 0.05},
    "window": {"pm25": 5}, "curve": {"pm25": 10}, "residuals": "none", "report": False, "ties": "breslow",
}  # fmt: skip


@pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
def test_a_fit_of_format_1_still_does_everything(tmp_path):
    old, new = coxpois.Fit.load(SAVED), coxpois.fit(primary(), secondary=secondary(), **OPTIONS)
    predictions = [fit.predict(primary(), secondary=secondary(), times=[5, 15]) for fit in (old, new)]
    interval = ["cumhaz_se", "survival_low", "survival_high"]  # for which format 1 kept no variances
    np.testing.assert_allclose(*(table.drop(interval) for table in predictions), rtol=1e-6)
    assert predictions[0][interval].count().row(0) == (0, 0, 0)
    np.testing.assert_allclose(old.curve("pm25", 9)[:, 1:], new.curve("pm25", 9)[:, 1:], rtol=1e-6)
    assert "Test of non-linearity" in repr(old)
    assert old.figures == new.figures
    assert coxpois.compare(old, new).table.height == 4
    old.save(tmp_path, report=True)
    assert "Hazard ratio for pm25 against 10" in (tmp_path / "report.html").read_text(encoding="utf-8")
