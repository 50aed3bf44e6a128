# Figures from R's survival and survey, on the project's own tables. Run from the root.
library(survival)
library(survey)
pbc <- subset(read.csv("data/pbc.csv"), day == 0)
fit <- coxph(Surv(ceiling(years), died) ~ albumin + age + strata(female), pbc)
at <- data.frame(albumin = c(3, 4), age = c(50, 60), female = c(0, 1))
curves <- summary(survfit(fit, at), times = c(2, 5, 8))
write.csv(data.frame(time = curves$time, survival = curves$surv),
          "benchmarks/reference/survfit.csv", row.names = FALSE)

# A made-up design on real rows. The last stratum has one cluster.
bp <- read.csv("data/nhanes_bp.csv")[1:610, ]
row <- 0:609
bp <- transform(bp, w = 1 + row %% 7, psu = row %/% 10, stratum = row %/% 40, size = 9)
replicates <- bp$w * (1 + 0.5 * sin(outer(row + 1, 1:12)))
errors <- function(design) SE(svyglm(totchol ~ sbp1 + age, design))[["sbp1"]]
rows <- list()
for (kind in c("BRR", "Fay", "JK1", "bootstrap", "successive-difference")) {
  rows[[kind]] <- errors(suppressWarnings(svrepdesign(
    data = bp, weights = ~w, repweights = replicates, type = kind,
    rho = if (kind == "Fay") 0.5, scale = if (kind == "JK1") 11 / 12
  )))
}
for (lonely in c("certainty", "adjust")) {
  options(survey.lonely.psu = lonely)
  rows[[lonely]] <- errors(svydesign(~psu, strata = ~stratum, weights = ~w, fpc = ~size, data = bp))
}
write.csv(data.frame(design = names(rows), se = unlist(rows)),
          "benchmarks/reference/designs.csv", row.names = FALSE)
