"""The errors that random effects and robust groups add to a prediction, against dense algebra and refits."""

import numpy as np
import polars as pl
import pytest

import coxpois
from coxpois.inference import group_errors
from tests.cohorts import budget

pytestmark = pytest.mark.filterwarnings("ignore::coxpois.FitWarning")
CITIES, ZIPS, TIMES = 8, 3, [2, 5]
POINTS = np.random.default_rng(1).uniform(0, 100, (CITIES, 2))
PLACES = {"city": pl.DataFrame({"city": range(CITIES), "x": POINTS[:, 0], "y": POINTS[:, 1]})}
ROAD = {"city": pl.DataFrame({"from": range(CITIES - 1), "to": range(1, CITIES)})}
# Person 0 stays, 1 moves within a city, 2 moves to another city and stratum, and 3 has no ZIP code.
NEW = pl.DataFrame(
    {"id": [0, 1, 1, 2, 2, 3], "start": [0, 0, 1, 0, 3, 0], "stop": [6, 1, 6, 3, 6, 6], "region": [0, 0, 0, 0, 1, 1]}
    | {"city": [0, 1, 1, 2, 3, 6], "zip": [1, 0, 2, 0, 1, None], "pm": [0.3, -1, -1, 0, 1, 0.5], "x": 0.5}
)


def cohort(cities=CITIES, size=1500):
    """Six event times, so that each is a period. The strata mostly follow the cities."""
    rng = np.random.default_rng(0)
    city, code, x = rng.integers(cities, size=size), rng.integers(ZIPS, size=size), rng.normal(size=size)
    pm, effect = rng.normal(size=cities)[city], rng.gamma(8, 1 / 8, (cities, ZIPS)) * rng.gamma(8, 1 / 8, (cities, 1))
    time = np.ceil(rng.exponential(10 / effect[city, code] / np.exp(0.2 * pm + 0.5 * x)))
    region = (city + rng.normal(size=size) > cities / 2).astype(int)
    columns = {"stop": np.minimum(time, 6), "event": time <= 6, "region": region, "city": city, "zip": code}
    return pl.DataFrame(columns | {"pm": pm, "x": x})


PEOPLE = cohort()


def hazards(rows, fit, effect):
    """(rows, 12) the expected events at each stratum's event times, were the row's weight 1."""
    start = rows["start"].to_numpy()[:, None] if "start" in rows.columns else 0
    time, region = (fit.baseline[name].to_numpy() for name in ("time", "region"))
    at_risk = (
        (start < time) & (time <= rows["stop"].to_numpy()[:, None]) & (rows["region"].to_numpy()[:, None] == region)
    )
    risk = effect * np.exp(rows["pm", "x"].to_numpy() @ fit.coefficients["coef"].to_numpy())
    return at_risk * risk[:, None] * fit.baseline["hazard"].to_numpy()


class Dense:
    """The joint covariance of the errors in the log hazards, the coefficients, and every cluster's log effect."""

    def __init__(self, fit, people, city_covariance, zip_variance):
        self.fit, self.cities, self.effect = fit, len(city_covariance), fit.random_effects["effect"].to_numpy()
        parent = np.r_[np.arange(self.cities), np.repeat(np.arange(self.cities), ZIPS)]
        prior = city_covariance[np.ix_(parent, parent)] + zip_variance * np.diag(np.arange(len(parent)) >= self.cities)
        _, design = self.design(people)
        flat = design.reshape(-1, design.shape[-1])
        information = flat.T @ (self.design(people)[0].reshape(-1, 1) * flat)
        fixed, cross = information[:14, :14], information[14:, :14]
        given = np.linalg.solve(np.eye(len(prior)) + prior * information.diagonal()[14:] / self.effect, prior)
        given /= np.sqrt(np.outer(self.effect, self.effect))
        response = np.vstack([np.eye(14), -given @ cross])
        self.covariance = response @ np.linalg.inv(fixed - cross.T @ given @ cross) @ response.T
        self.covariance[14:, 14:] += given

    def design(self, rows, known=True):
        city, code = rows["city"].to_numpy(), rows["zip"].fill_null(-1).to_numpy()
        cluster = np.where(code < 0, city, self.cities + ZIPS * city + code)
        own = np.c_[rows["pm", "x"].to_numpy(), known * np.eye(len(self.effect))[cluster]]
        design = np.concatenate([np.tile(np.eye(12), (rows.height, 1, 1)), np.repeat(own[:, None], 12, 1)], axis=2)
        return hazards(rows, self.fit, self.effect[cluster] if known else np.ones(rows.height)), design

    def slopes(self, known=True):
        """The new people's cumulative hazards (people, times), and their slopes."""
        expected, design = self.design(NEW, known)
        by_then = self.fit.baseline["time"].to_numpy() <= np.array(TIMES)[:, None]
        person = np.eye(4)[NEW["id"]]
        return person.T @ expected @ by_then.T, np.einsum("ri,rh,th,rhk->itk", person, expected, by_then, design)

    def se(self, slopes):
        return np.sqrt(np.einsum("...j,jk,...k", slopes, self.covariance, slopes)).ravel()


def leroux(rho):
    links = np.abs(np.arange(CITIES)[:, None] - np.arange(CITIES)) == 1
    return np.linalg.inv((1 - rho) * np.eye(CITIES) + rho * (np.diag(links.sum(axis=1)) - links))


DECAY = np.exp(-np.linalg.norm(POINTS[:, None] - POINTS, axis=2) / 40) + 0.3 * np.eye(CITIES)
SPATIAL = {"city.range": 40, "city.nugget": 0.03}
MODELS = {
    "nested": ({}, {}, np.eye(CITIES)),
    "decay": ({"locations": PLACES}, SPATIAL, DECAY),
    "nearest": ({"locations": PLACES, "nearest": CITIES - 1}, SPATIAL, DECAY),
    "car": ({"neighbors": ROAD}, {"city.rho": 0.8, "city.nugget": 0.03}, leroux(0.8) + 0.3 * np.eye(CITIES)),
}


def fit_with_effects(people, options, fix):
    fix = fix | {"city.variance": 0.1, "zip.variance": 0.07}
    return coxpois.fit(
        people, formula="pm + x", strata="region", clusters="city,zip", ties="breslow", fix=fix, **options
    )


@pytest.mark.parametrize("name", MODELS)
def test_effects_against_dense_algebra(name, tmp_path):
    options, fix, shape = MODELS[name]
    fit_with_effects(PEOPLE, options, fix).save(tmp_path, residuals="none", report=False)
    fit = coxpois.Fit.load(tmp_path)
    dense, effects = Dense(fit, PEOPLE, 0.1 * shape, 0.07), fit.random_effects
    np.testing.assert_allclose(effects["log_se"], np.sqrt(dense.covariance.diagonal()[14:]), rtol=1e-3)
    np.testing.assert_allclose(effects["low"] * effects["high"], effects["effect"] ** 2)
    for effect in (None, "average"):
        cumhaz, slopes = dense.slopes(effect is None)
        got = fit.predict(NEW, times=TIMES, effect=effect)
        np.testing.assert_allclose(got["cumhaz"], cumhaz.ravel(), rtol=1e-9)
        np.testing.assert_allclose(got["cumhaz_se"], dense.se(slopes), rtol=1e-3)
        got = fit.predict(NEW, times=TIMES, effect=effect, average=True)
        np.testing.assert_allclose(
            got["survival_se"], dense.se((np.exp(-cumhaz)[..., None] * slopes).mean(0)), rtol=1e-3
        )


def test_many_movers_are_each_as_when_alone():
    fit = fit_with_effects(PEOPLE, *MODELS["car"][:2])
    many = pl.concat(NEW.with_columns(pl.col("id") + 4 * copy) for copy in range(5))
    alone = np.concatenate([fit.predict(NEW.filter(id=person), times=5)["cumhaz_se"] for person in range(4)])
    np.testing.assert_allclose(fit.predict(many, times=5)["cumhaz_se"], np.tile(alone, 5), rtol=1e-9)


def test_the_leading_directions_serve_among_many_leaves():
    people = cohort(60, 6000)
    fit = fit_with_effects(people, {}, {})
    dense = Dense(fit, people, 0.1 * np.eye(60), 0.07)
    np.testing.assert_allclose(fit.predict(NEW, times=TIMES)["cumhaz_se"], dense.se(dense.slopes()[1]), rtol=0.01)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_robust_groups_against_the_jackknife(ties):
    people = cohort(30, 3000).with_columns(region=pl.col("zip") % 2)

    def predicted(rows, **options):
        fit = coxpois.fit(rows, formula="pm + x", strata="region", ties=ties, **options)
        each, mean = fit.predict(NEW, times=TIMES), fit.predict(NEW, times=TIMES, average=True)
        return np.r_[each["cumhaz"], mean["survival"]], np.r_[each["cumhaz_se"], mean["survival_se"]]

    without = np.array([predicted(people.filter(pl.col("city") != city))[0] for city in range(30)])
    jackknife = np.sqrt(29 * without.var(axis=0))
    np.testing.assert_allclose(predicted(people, robust="city")[1], jackknife, rtol=0.1)
    assert (predicted(people, robust="city", sandwich="plain")[1] / jackknife).min() < 0.7


@pytest.mark.parametrize("options", [{"robust": "city"}, {"clusters": "city,zip"}, {"weight": "w"}])
def test_neither_blocks_nor_split_rows_nor_the_scale_of_weights_change_an_interval(options):
    people = PEOPLE.with_columns(pl.col("stop") - pl.int_range(pl.len()) % 17 / 20, w=1.5 + pl.col("zip"))
    asked = {"formula": "pm + x", "strata": "region"} | options
    expected = coxpois.fit(people, **asked).predict(NEW, times=TIMES)
    with budget(block_rows=200):
        fit = coxpois.fit(people.with_columns(pl.col("w") * 100.1), **asked)
    split = pl.concat([NEW[1:], NEW[:1].with_columns(stop=1), NEW[:1].with_columns(start=1)], how="vertical_relaxed")
    got = fit.predict(split, times=TIMES).sort("id", "time")
    np.testing.assert_allclose(got["cumhaz_se", "survival_low"], expected["cumhaz_se", "survival_low"], rtol=1e-5)


def test_groups_merged_into_replicates_give_about_the_same(monkeypatch):
    people = cohort(600, 6000).with_columns(region=pl.col("zip") % 2)
    errors = []
    for most in (1024, 256):
        monkeypatch.setattr(group_errors, "_MOST", most)
        errors.append(coxpois.fit(people, formula="pm + x", strata="region", robust="city").predict(NEW)["cumhaz_se"])
    np.testing.assert_allclose(*errors, rtol=0.12)


@pytest.mark.parametrize("options", [{"robust": "city"}, {"clusters": "city"}])
def test_a_model_without_terms(options):
    """Its interval is wider than that of independent people, since the cities differ."""
    asked = {"formula": "1", "strata": "region"}
    found, plain = (coxpois.fit(PEOPLE, **asked, **more).predict(NEW.drop("city"), times=5) for more in (options, {}))
    assert (found["cumhaz_se"] > 1.2 * plain["cumhaz_se"]).all()
