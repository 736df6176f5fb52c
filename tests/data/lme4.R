# Writes lme4.json. Run it from this folder.
# toenail.csv: De Backer et al. (1998), by courtesy of Novartis, as in R's mice.
suppressMessages({library(lme4); library(ordinal); library(jsonlite)})
d <- read.csv("../../src/stemic/datasets/schools.csv")
d <- d[complete.cases(d) & d$sch <= 100, ]
d$passed <- 1 * (d$lpo > 40)
d$errors <- 30 - d$apo
d$grade <- cut(d$lpo, c(0, 35, 45, 99), labels = FALSE)
tight <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))

describe <- function(family, formula, fit, constant = 0) {
  varying <- as.data.frame(VarCorr(fit))
  effects <- as.data.frame(ranef(fit))
  list(family = family, formula = formula, llf = as.numeric(logLik(fit)) + constant,
       fixed = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))),
       components = varying$sdcor[varying$grp != "Residual"],
       means = effects$condval[effects$grp == 1], sds = effects$condsd[effects$grp == 1])
}
linear <- function(formula) describe("Normal", formula, lmer(formula, d, REML = FALSE, control = tight))
logit <- "passed ~ iqv + ssi + (1 | sch)"
counts <- "errors ~ iqp + (1 | sch)"
graded <- clmm(factor(grade) ~ iqv + (1 | sch), data = d, nAGQ = 25)
write_json(list(
  intercept = linear("lpo ~ iqv + ssi + (1 | sch)"),
  slope = linear("lpo ~ iqv + ses + (1 + iqv | sch)"),
  independent = linear("apo ~ iqv + iqp + (1 | sch) + (0 + iqp | sch)"),
  logistic = describe("Bernoulli", logit, glmer(logit, d, binomial, nAGQ = 25)),
  # With quadrature, glmer measures the log-likelihood from that of the saturated model.
  counts = describe("Poisson", counts, glmer(counts, d, poisson, nAGQ = 25),
                    sum(dpois(d$errors, d$errors, log = TRUE))),
  ordered = list(family = "Ordinal", formula = "grade ~ iqv + (1 | sch)",
                 llf = as.numeric(logLik(graded)), fixed = unname(graded$beta),
                 se = sqrt(vcov(graded)["iqv", "iqv"]), components = graded$ST$sch[1, 1])
), "lme4.json", digits = 7, auto_unbox = TRUE, pretty = TRUE)
