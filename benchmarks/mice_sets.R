# For each seed, method and file named on the input, replace the file by 20 completed sets, and
# print the processor seconds that mice took.
suppressMessages(library(mice))
input <- file("stdin", "r")
while (length(request <- readLines(input, 3)) == 3) {
  data <- read.csv(request[3], stringsAsFactors = TRUE, na.strings = "")
  method <- if (request[2] != "default") request[2]
  seconds <- system.time(sets <- suppressWarnings(
    mice(data, m = 20, method = method, seed = as.integer(request[1]), printFlag = FALSE)
  ))
  write.csv(complete(sets, "long"), request[3], row.names = FALSE)
  cat(seconds[["user.self"]] + seconds[["sys.self"]], "\n")
  flush(stdout())
}
