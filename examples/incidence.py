"""Do families differ in whether their members fall ill, in when, or in both?"""

import coxpois

# 600 families of five, followed from an age of up to 30 until 80 at most, with two competing causes.
people = coxpois.simulate_incidence(600, 5, structure="block", risk=(-1.0, -0.5), sex_risk=(0.5, 0.0), entry=30)

fits = {
    structure: coxpois.incidence(people, clusters="family", horizon=80, formula="sex", structure=structure, by="sex")
    for structure in ("risk", "time", "block")
}
for structure, fit in fits.items():
    print(f"{structure:6} AIC {2 * fit.details['parameters'] - 2 * fit.details['loglik']:,.1f}")

print(f"\n{fits['block']}")
fits["block"].save("incidence-out")
