# Usage: Rscript peers.R TASK DATA.csv. Prints the task's processor seconds, without loading.
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[2], stringsAsFactors = TRUE)
set.seed(1)

lasso_by_aic <- function(completed) {
  x <- as.matrix(completed[names(completed) != "y"])
  path <- glmnet::glmnet(x, completed$y)
  best <- which.min(nrow(x) * log(1 - path$dev.ratio) + 2 * path$df)
  lm.fit(cbind(1, x[, path$beta[, best] != 0, drop = FALSE]), completed$y)$coefficients
}
norm <- function(data, m) mice::mice(data, m = m, method = "norm", printFlag = FALSE)

tasks <- list(
  mice_20 = function() mice::complete(norm(data, 20), "all"),
  mice_5 = function() mice::complete(norm(data, 5), "all"),
  mice_default = function() mice::complete(mice::mice(data, m = 20, printFlag = FALSE), "all"),
  mice_pan = function() {
    predictors <- 3 * mice::make.predictorMatrix(data)  # each with its cluster's mean
    predictors[-1, 1] <- -2  # the first column is the cluster
    method <- c("", rep("2l.pan", ncol(data) - 1))
    sets <- mice::mice(data, 20, method, predictors, printFlag = FALSE)
    mice::complete(sets, "all")
  },
  amelia_5 = function() Amelia::amelia(data, m = 5, p2s = 0),
  smcfcs_20 = function() {
    data$diabetes <- as.integer(data$diabetes == "pos")
    formula <- paste("diabetes ~", paste(setdiff(names(data), "diabetes"), collapse = " + "))
    smcfcs::smcfcs(data, "logistic", formula, ifelse(colSums(is.na(data)) > 0, "norm", ""), m = 20)
  },
  lavaan = function() {
    gaps <- colSums(is.na(data)) > 0
    sides <- c(paste(names(data)[gaps], collapse = " + "), paste(names(data)[!gaps], collapse = " + "))
    lavaan::sem(paste(sides, collapse = " ~ "), data, missing = "ml")
  },
  mice_glmnet = function() {
    for (i in 1:200) lasso_by_aic(mice::complete(norm(data[sample(nrow(data), replace = TRUE), ], 1)))
  }
)

needs <- list(mice_pan = "pan", amelia_5 = "Amelia", smcfcs_20 = "smcfcs", lavaan = "lavaan",
              mice_glmnet = "glmnet")
for (package in c("mice", needs[[arguments[1]]])) loadNamespace(package)
# Without invisible(), capture.output() would print the result, and that would be timed too.
quietly <- function(task) capture.output(invisible(suppressWarnings(task())))
once <- function() sum(system.time(quietly(tasks[[arguments[1]]]))[c("user.self", "sys.self")])
seconds <- once()
if (seconds < 5) seconds <- min(seconds, once())  # a first run also compiles R's byte code
cat(seconds)
