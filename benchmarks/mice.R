# For each seed and file named on the input, impute by mice's defaults and print the pooled fit.
input <- file("stdin", "r")
while (length(request <- readLines(input, 2)) == 2) {
  sets <- mice::mice(read.csv(request[2]), m = 20, seed = as.integer(request[1]), printFlag = FALSE)
  pooled <- mice::pool(with(sets, lm(y ~ x1 + x2 + x3 + x4 + x5 + x6)))
  table <- summary(pooled, conf.int = TRUE)[c("term", "estimate", "std.error", "2.5 %", "97.5 %")]
  write.csv(setNames(table, c("term", "estimate", "se", "lower", "upper")), row.names = FALSE)
  flush(stdout())
}
