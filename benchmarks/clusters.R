# For each seed and file named on the input, impute x ten times by each method, and overwrite the
# file with the completed columns.
suppressMessages({library(mice); library(jomo)})
M <- 10

by_mice <- function(data) {
  # Fully conditional, with x regressed on y and a random slope of y: the usual reversed model.
  predictors <- make.predictorMatrix(data)
  predictors["x", c("g", "y")] <- c(-2, 2)
  # One incomplete column needs one pass, and pan has a chain of its own.
  sets <- mice(data, m = M, maxit = 1, method = c("", "2l.pan", ""), predictorMatrix = predictors,
               printFlag = FALSE)
  unlist(lapply(complete(sets, "all"), `[[`, "x"))
}

by_jomo <- function(data) {
  sets <- jomo(data[c("x", "y")], clus = data$g, nburn = 300, nbetween = 50, nimp = M, output = 0)
  sets$x[sets$Imputation > 0]
}

by_jomo_lmer <- function(data) {
  # Compatible with the analysis, as stemic's model is.
  sets <- jomo.lmer(y ~ x + (1 + x | g), data, nburn = 300, nbetween = 50, nimp = M, output = 0)
  sets$x[sets$Imputation > 0]
}

methods <- list("mice 2l.pan" = by_mice, "jomo" = by_jomo, "jomo.lmer" = by_jomo_lmer)
input <- file("stdin", "r")
while (length(request <- readLines(input, 2)) == 2) {
  set.seed(as.integer(request[1]))
  data <- read.csv(request[2])
  drawn <- lapply(names(methods), function(name) {
    capture.output(x <- suppressMessages(methods[[name]](data)))
    data.frame(method = name, set = rep(seq_len(M), each = nrow(data)), x = x)
  })
  write.csv(do.call(rbind, drawn), request[2], row.names = FALSE)
  cat("done\n")
  flush(stdout())
}
