import meerr

diet = meerr.datasets.load("nhanes_diet")  # two noisy recalls of each person's fiber
results = meerr.eiv(
    "bmi ~ log2(fiber) + age + female"
    " | boxcox(fiber1) + boxcox(fiber2) ~ boxcox(fiber) + N(0, s)",
    diet,
).fit()
results.plot_curve().savefig("fiber.png")
print(results.summary().tables[2].loc[["log2(fiber)"]].round(2))
print(results.predict_interval(diet.head(2), 0.1, calibration="empirical").round(1))
