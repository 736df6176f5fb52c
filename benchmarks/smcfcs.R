# Impute the file by smcfcs under a Cox model in x and its square, and print the pooled fit.
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(as.integer(arguments[1]))
data <- transform(read.csv(arguments[2]), square = x^2)
formula <- "Surv(time, died) ~ x + square + z"
method <- ifelse(names(data) == "x", "norm", ifelse(names(data) == "square", "x^2", ""))
library(survival)
invisible(capture.output(sets <- smcfcs::smcfcs(data, "coxph", formula, method)$impDatasets))
pooled <- mice::pool(mice::as.mira(lapply(sets, function(set) coxph(as.formula(formula), set))))
table <- summary(pooled, conf.int = TRUE)[c("term", "estimate", "std.error", "2.5 %", "97.5 %")]
write.csv(setNames(table, c("term", "estimate", "se", "lower", "upper")), row.names = FALSE)
