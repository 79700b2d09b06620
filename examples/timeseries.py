"""Made-up daily admissions for five diagnoses in eight cities, of which two diagnoses rise with PM2.5."""

import numpy as np
import polars as pl

import coxpois

rng = np.random.default_rng(1)
dates = np.arange("2008-01-01", "2011-01-01", dtype="datetime64[D]")
winter = np.cos(2 * np.pi * np.arange(len(dates)) / 365.25)
TRUE_RATIOS = {"heart_failure": 1.04, "copd": 1.06, "fracture": 1.0, "sepsis": 1.0, "appendicitis": 1.0}  # per 10

frames = []
for city in range(1, 9):
    temperature = 12 - 10 * winter + rng.normal(0, 3, len(dates))
    dew_point = temperature - rng.gamma(4, 1, len(dates))
    pm25 = rng.gamma(4, 3, len(dates)) * (1 + 0.2 * winter)
    daily = {"temperature": temperature.round(1), "dew_point": dew_point.round(1), "pm25": pm25.round(1)}
    for age, people, rate in (("65-74", 60_000, 1e-4), ("75+", 40_000, 3e-4)):
        usual = people * rate * np.exp(0.15 * winter + 0.0005 * (temperature - 15) ** 2)
        counts = {name: rng.poisson(usual * ratio ** (pm25 / 10)) for name, ratio in TRUE_RATIOS.items()}
        frames.append(
            pl.DataFrame({"site": f"City {city}", "date": dates, "age": age, "population": people} | daily | counts)
        )
pl.concat(frames).write_csv("admissions.csv")

fit = coxpois.timeseries("admissions.csv", below=[15], bootstrap=50)
print(fit)
fit.save("timeseries-out")
