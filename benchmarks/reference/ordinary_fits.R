# R's figures for the fits without error that tests/estimators/test_naive.py repeats.
# From the project's top folder: Rscript benchmarks/reference/ordinary_fits.R
suppressMessages({library(splines); library(survival); library(survey)})

d <- read.csv("data/nhanes_diet.csv")[1:1200, ]
k <- seq_len(nrow(d))
d <- transform(d,
  X = log(fiber1), obese = as.numeric(bmi > 30), count = round(sugar1 / 40),
  g = c("a", "b", "c")[k %% 3 + 1], wt = 1 + k %% 7, psu = (k - 1) %/% 30,
  h = (k - 1) %/% 150, entry = age / 10, time = age / 10 + ceiling(hdl / 3) / 10,
  event = as.numeric(k %% 4 > 0))
fits <- read.csv("benchmarks/reference/ordinary_models.csv", na.strings = "")

# The sandwich with the observed information for its bread, as statsmodels has it.
observed <- function(fit) {
  x <- model.matrix(fit); family <- fit$family
  score <- function(eta) {
    mean <- family$linkinv(eta)
    fit$prior.weights * (fit$y - mean) * family$mu.eta(eta) / family$variance(mean)
  }
  eta <- fit$linear.predictors
  bread <- solve(crossprod(x, x * (score(eta - 1e-5) - score(eta + 1e-5)) / 2e-5))
  bread %*% crossprod(x * score(eta)) %*% bread
}

one <- function(row) {
  formula <- as.formula(row$formula)
  rows <- if (is.na(row$subset)) rep(TRUE, nrow(d)) else eval(parse(text = row$subset), d)
  family <- if (row$family != "cox") get(row$family)(link = row$link)
  control <- glm.control(1e-13, 100)
  if (row$design == "survey") {
    design <- svydesign(~psu, strata = ~h, weights = ~wt, data = d)[rows, ]
    fit <- if (is.null(family)) svycoxph(formula, design) else
      suppressWarnings(do.call(svyglm, list(formula, design, family = family, control = control)))
    spread <- vcov(fit); df <- degf(design)
  } else if (is.null(family)) {
    fit <- coxph(formula, d[rows, ], robust = TRUE, id = seq_len(sum(rows)))
    spread <- vcov(fit); df <- sum(rows) - length(coef(fit))
  } else {
    fit <- glm(formula, family, d[rows, ], control = control)
    spread <- observed(fit); df <- fit$df.residual
  }
  eta <- fit$linear.predictors
  data.frame(model = row$model, term = names(coef(fit)), estimate = coef(fit),
             se = sqrt(diag(spread)), df = df, contrast = unname(eta[2] - eta[1]))
}
out <- do.call(rbind, lapply(split(fits, seq_len(nrow(fits))), one))
out[3:6] <- signif(out[3:6], 10)
write.csv(out, "benchmarks/reference/ordinary_fits.csv", row.names = FALSE)
