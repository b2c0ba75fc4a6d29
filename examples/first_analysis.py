"""Analyse a simulated experiment with 200 buyers and 150 sellers."""

from twoway_reg import TwoSidedOLS, gaussian_population

data = gaussian_population(seed=0).sample(seed=1)
results = TwoSidedOLS.from_formula("y ~ C(wb)*C(ws) + x1", data).fit("guarded")
print(results.summary())
