# Usage: Rscript peers.R TASK DATA.csv. Prints the median seconds of the task, without loading.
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

for (package in c("mice", "Amelia", "smcfcs", "lavaan", "glmnet")) loadNamespace(package)
# Without invisible(), capture.output() would print the result, and that would be timed too.
quietly <- function(task) capture.output(invisible(suppressWarnings(task())))
once <- function() system.time(quietly(tasks[[arguments[1]]]))[["elapsed"]]
seconds <- once()
if (seconds < 5) seconds <- median(replicate(3, once()))
cat(seconds)
