# Writes the files in this folder: Rscript make.R
library(haven)

kinds <- data.frame(
  real = c(1.5, NA, NaN), whole = c(1L, NA, 3L), falling = 3:1, truth = c(TRUE, NA, FALSE),
  text = c("NA", NA, "Z\u00fcrich"), spelt = as.character(c(1.5, NA, 3)),
  spelt_whole = as.character(c(1L, NA, 3L)), latin = iconv(c("\u00e9", NA, ""), "UTF-8", "latin1"),
  arm = factor(c("b", NA, "a"), c("b", "a", "unused")), with_na = addNA(factor(c("a", NA, "a"))),
  grade = ordered(c("low", "high", NA), c("low", "high")),
  day = as.Date(c("2020-02-29", NA, "1900-01-01")),
  moment = as.POSIXct(c("2020-06-01 12:30:00", NA, NA), tz = "Europe/Paris"),
  wait = as.difftime(c(2, NA, 4), units = "weeks"), nothing = NA_character_,
  row.names = c("ann", "bob", "cy")
)
kinds$scaled <- scale(c(1, 2, 3))
kinds$pair <- cbind(lo = 1:3, hi = c(4L, NA, 6L))
saveRDS(kinds, "kinds.rds")
saveRDS(kinds, "kinds_ascii.rds", ascii = TRUE, compress = FALSE)
save(kinds, file = "kinds_xz.RData", compress = "xz", version = 2)

saveRDS(tibble::tibble(
  sex = labelled(c(2, 1, tagged_na("a")), c(male = 1, female = 2, refused = tagged_na("a"))),
  mood = labelled_spss(c(1, 9, -2), c(good = 1, unsure = 9), na_values = 9, na_range = c(-Inf, 0)),
  town = labelled_spss(c("x", "?", "y"), na_values = "?"),
  items = list(1, 2:3, "a")
), "labelled.rds")

first <- data.frame(a = 1:2)
second <- data.frame(b = c(0.5, NA))
helper <- function(x) x + 1
model <- lm(a ~ 1, first)
save(helper, first, model, second, file = "several.rda")
saveRDS(matrix(1:4, 2), "matrix.rds")

tagged <- function(tag) {
  data.frame(
    x = c(1, tagged_na(tag), NA), only = tagged_na(tag),
    day = structure(c(18262, tagged_na(tag), NA), class = "Date"),
    moment = structure(c(1577872800, tagged_na(tag), NA), class = c("POSIXct", "POSIXt"), tzone = "UTC")
  )
}
write_dta(tagged("z"), "tagged.dta")
write_sas(tagged("Z"), "tagged.sas7bdat")
write_xpt(tagged("Z"), "tagged.xpt")
