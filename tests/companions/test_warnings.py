"""What a reader warns of is part of the result, and of its saved record."""

import json

import pytest

import coxpois


def test_a_row_of_totals_left_out_by_the_reader_is_in_the_result(tmp_path):
    rows = ["area,observed,expected", "a,30,10", "b,4,12", "c,19,20", "d,50,21", "Total,103,63"]
    (tmp_path / "counts.csv").write_text("\n".join(rows) + "\n")
    with pytest.warns(coxpois.FitWarning, match="row of totals") as issued:
        result = coxpois.smr(tmp_path / "counts.csv", out=tmp_path / "out")
    assert result.areas.height == 4
    assert result.warnings == [str(warning.message) for warning in issued]
    assert json.loads((tmp_path / "out" / "fit.json").read_text())["warnings"] == result.warnings
