import meerr

diet = meerr.datasets.load("nhanes_diet")  # two noisy recalls of sugar intake
results = meerr.eiv(
    "log(hdl) ~ poly(sugar, 2) + female + log(age)"
    " | log(sugar1) + log(sugar2) ~ sugar + N(0, σ_U)",
    diet,
).fit()
print(results.summary())
print(results.predict_interval(diet.head(3), alpha=0.1).round(3))
