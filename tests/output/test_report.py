"""The report: what it shows, what it must not, and that a browser agrees."""

import base64
import html
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import polars as pl
import pytest

import coxpois
from tests.cohorts import air, cohort

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
ACTIVE = '<script>document.title="ran"</script><img src=x>$\\frac$'
PEOPLE = cohort(1, people=600, cities=8).with_columns(
    id=pl.col("id") + 7_654_000,
    job=pl.when(pl.col("smoker") == 1).then(pl.lit("z" + ACTIVE)).otherwise(pl.lit("none")),
    stratum=pl.format("{}{}", pl.lit(ACTIVE), "stratum"),
)
CITIES = pl.DataFrame({"city": range(8), "lon": np.linspace(-120, -70, 8), "lat": [30, 45, 33, 41, 38, 47, 29, 40]})


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.attributes, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data + "\n"


def page_of(folder, people=PEOPLE, **options):
    coxpois.fit(people, **{"formula": "x"} | options, out=folder)
    return Page((folder / "report.html").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    coxpois.fit(
        PEOPLE, secondary=air(cities=8), formula="ns(pm, df=3) + x + job", clusters="city,zip", out=folder,
        locations={"city": CITIES}, fix={"city.variance": 0.1, "city.range": 500, "zip.variance": 0.05},
        curve={"pm": 10}, ph_test=True, diagnostics=True,
    )  # fmt: skip
    return folder


def assert_inert(page):
    assert not page.tags & {"script", "img", "link", "iframe", "object"}
    assert all(
        value.startswith(("#", "data:image/png")) for name, value in page.attributes if name.endswith(("href", "src"))
    )
    assert not re.search(r"url\((?!data:image/svg)|@import|https?:", page.text)
    assert f"job[T.z{ACTIVE}]" in page.text


def test_the_page_has_the_numbers_and_every_section(saved):
    fit, page = coxpois.Fit.load(saved), Page((saved / "report.html").read_text(encoding="utf-8"))
    assert_inert(page)
    sections = [value for name, value in page.attributes if name == "id" and value.isalpha()]
    assert sections == ["cohort", "hazard", "curves", "random", "baseline", "checks", "convergence", "methods"]
    for row in fit.coefficients.to_dicts():
        assert f"{row['hr_low']:.3f} to {row['hr_high']:.3f}" in page.text
    for words in ("to 600 people", "natural cubic spline with 3 df", "zip within city", "Moran"):
        assert words in page.text


def test_a_dot_of_the_forest_lies_at_its_hazard_ratio(saved):
    text, fit = (saved / "report.html").read_text(encoding="utf-8"), coxpois.Fit.load(saved)
    table = text[text.index('id="hazard"') : text.index('id="curves"')]
    image = base64.b64decode(re.search(r"base64,([^)]+)", table)[1]).decode()
    at, value = np.array(re.findall(r'<text [^>]* x="([\d.]+)"[^>]*>([\d.]+)<', image), float).T
    x, y = np.array(re.findall(r'<use [^>]* x="([\d.]+)" y="([\d.]+)" style="fill', image), float).T
    line = np.polyfit(np.log(value), at, 1)
    np.testing.assert_allclose(x, np.polyval(line, np.insert(fit.coefficients["coef"][3:], 1, 0)), atol=0.01)
    # Each dot is in the middle of the slice that its row shows. The image is in points, of 4/3 pixels.
    rows = re.findall(r"<tr>(.*?)</tr>", table.partition("<details>")[0])
    tops = [int(re.search(r"position:0 -(\d+)px", row)[1]) for row in rows if re.search(r"\d to \d|eference", row)]
    np.testing.assert_allclose(4 / 3 * y, np.add(tops, 12))


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_chromium_opens_it_and_runs_nothing(saved, tmp_path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --enable-logging=stderr --dump-dom"
    flags += " --no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path}", (saved / "report.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    assert_inert(Page(done.stdout))
    assert "<title>Cox regression with random effects</title>" in done.stdout
    assert done.stdout.count('<svg class="chart"') >= 7
    assert "CONSOLE" not in done.stderr  # where a malformed path or a blocked request is logged


def test_figures_draw_the_tables_with_labels_as_text(saved, tmp_path):
    fit = coxpois.Fit.load(saved)
    assert {"forest", "curve:pm", "baseline", "map:city", "effects:zip", "ph:x", "convergence"} <= set(fit.figures)
    for name in ("forest", "baseline", "map:city", f"ph:job[T.z{ACTIVE}]"):
        fit.plot(name).savefig(tmp_path / "figure.png")  # mathtext would fail on the label
    value, hr = fit.plot("curve:pm").axes[0].lines[1].get_data()
    np.testing.assert_allclose(hr, fit.curve("pm", 10, values=value)["hr"])
    time, cumhaz = fit.plot("baseline").axes[0].lines[0].get_data()
    own = fit.baseline.filter(stratum=fit.baseline["stratum"][0])
    typical = np.exp(fit.coefficients["coef"].to_numpy() @ fit.record["typical"]["design"])
    np.testing.assert_allclose(cumhaz, [typical * own.filter(pl.col("time") <= t)["hazard"].sum() for t in time])
    with pytest.raises(coxpois.InputError, match="no figure 'map'"):
        fit.plot("map")


@pytest.mark.parametrize(
    "options",
    [
        {"diagnostics": True, "where": "id != 7654321"},
        {"clusters": "id", "fix": {"id.variance": 0.3}, "diagnostics": True},
        {"clusters": "pair", "fix": {"pair.variance": 0.3}, "diagnostics": True},
        {"strata": "id"},
    ],
)
def test_no_person_is_named(options, tmp_path):
    people = pl.concat([PEOPLE, PEOPLE.head(1)]).with_columns(pair=pl.col("id") // 4 * 4)
    page = page_of(tmp_path, people, **options)
    assert "7654" not in (tmp_path / "fit.json").read_text(encoding="utf-8")
    assert "overlap in time" in page.text
    assert "7654" not in page.text
    assert "Predicted effects" not in page.text


def test_the_baseline_shows_no_single_event_and_no_small_stratum():
    times = np.random.default_rng(0).exponential(size=203)
    people = pl.DataFrame({"time": times, "event": 1, "x": np.arange(203) % 2, "stratum": [0] * 200 + [1] * 3})
    (line,) = coxpois.fit(people).plot("baseline").axes[0].lines
    assert np.histogram(times[:200], line.get_xdata())[0].min() >= 5
    assert not set(line.get_xdata()) & set(times)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strata": []}, "Baseline cumulative hazard"),
        ({"formula": "1"}, "no covariates"),
        ({"formula": "I(x + 5000)"}, "for a typical person"),
        ({"formula": "x + event_again"}, "(infinite?)"),
        ({"robust": "city", "bootstrap": 20}, "20 resamples of 8 out of 8 groups"),
        ({"max_iterations": 1}, "NOT CONVERGED"),
        ({"formula": "ns(x, df=2) * smoker", "robust": "city"}, "sandwich variance clustered by city"),
        ({"clusters": "city", "fix": {"city.variance": 0}}, "variance held fixed"),
    ],
)
def test_odd_fits(options, words, tmp_path):
    page = page_of(tmp_path, PEOPLE.with_columns(event_again="event"), **options)
    assert words in html.unescape(page.text)
    assert not any(
        re.search("nan|inf", value) for name, value in page.attributes if name in ("d", "x", "y", "cx", "cy")
    )


def test_it_can_be_turned_off_and_written_later(tmp_path):
    coxpois.fit(PEOPLE, formula="x", report=False, out=tmp_path / "a")
    coxpois.Fit.load(tmp_path / "a").save(tmp_path / "b", report=True)
    assert [path.parent.name for path in tmp_path.glob("*/report.html")] == ["b"]
