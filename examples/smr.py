"""Standardized mortality ratios three ways, on made-up data: from counts, as an atlas, and from a cohort."""

import numpy as np
import polars as pl

import coxpois

rng = np.random.default_rng(1)

# Sixty districts whose risk rises towards the east, each with its own trend.
names = [f"D{number:02}" for number in range(1, 61)]
x, y = np.indices((10, 6)).reshape(2, -1) + rng.uniform(-0.25, 0.25, (2, 60))
risk, trend = np.exp(0.05 * (x - 4.5) + rng.normal(0, 0.15, 60)), rng.normal(-0.02, 0.02, 60)
pl.DataFrame({"area": names, "x": x, "y": y}).write_csv("districts.csv")

# 1. Observed and expected counts.
expected = rng.lognormal(3, 0.8, 60).round(2)
pl.DataFrame({"area": names, "observed": rng.poisson(risk * expected), "expected": expected}).write_csv("counts.csv")
result = coxpois.smr("counts.csv", locations="districts.csv")
print(result, end="\n\n")
result.save("smr-counts")

# 2. An atlas: deaths and population by district, year and age group.
area, year, age = np.indices((60, 9, 4)).reshape(3, -1)
population = (expected[area] * rng.uniform(60, 90, len(area))).round()
deaths = rng.poisson(population * 0.001 * 2.5**age * risk[area] * np.exp(trend[area] * (year - 4)))
cells = {"area": np.array(names)[area], "year": 2010 + year, "age": np.array(["45-54", "55-64", "65-74", "75+"])[age]}
pl.DataFrame(cells | {"population": population.astype(int), "deaths": deaths}).write_csv("deaths.csv")
atlas = coxpois.smr("deaths.csv", period="year", locations="districts.csv")
print(atlas.areas.select("area", "smr", "risk", "trend").sort("trend").tail(3), end="\n\n")
atlas.save("smr-atlas")

# 3. Workers at eight plants against national rates per 100,000 person-years.
band, period = np.indices((14, 5)).reshape(2, -1)
national = {
    "age": 20 + 5 * band,
    "period": 1990 + 5 * period,
    "rate": (800 * np.exp(0.085 * (5 * band - 37.5))).round(),
}
pl.DataFrame(national).write_csv("national.csv")
plant, start, age_in = rng.integers(0, 8, 20_000), rng.uniform(1990, 2000, 20_000), rng.uniform(25, 65, 20_000)
hazard = 0.008 * np.exp(0.085 * (age_in - 60)) * np.linspace(0.7, 1.3, 8)[plant]
death = start + np.log1p(0.085 * rng.exponential(size=20_000) / hazard) / 0.085
workers = {"plant": plant + 1, "born": start - age_in, "start": start, "stop": np.minimum(death, 2014)}
pl.DataFrame(workers | {"event": (death < 2014).astype(int)}).write_csv("workers.csv")
cohort = coxpois.smr(primary="workers.csv", rates="national.csv", rate_per=100_000, origin="born", clusters="plant")
print(cohort.areas.select("area", "observed", "expected", "smr", "smr_low", "smr_high"))
