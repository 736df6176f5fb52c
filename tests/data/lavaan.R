# Writes lavaan.csv. Run it in this folder.
library(lavaan)
model <- "neurotic =~ N1 + N2 + N3 + N4 + N5
          outgoing =~ E3 + E4 + E5
          neurotic ~ age
          outgoing ~ neurotic + age"
fit <- sem(model, read.csv("personality.csv"), std.lv = TRUE, missing = "fiml")
p <- subset(parameterEstimates(fit), op %in% c("=~", "~"))
is_loading <- p$op == "=~"
write.csv(
  data.frame(
    node = c(ifelse(is_loading, p$rhs, p$lhs), "all"),
    term = c(ifelse(is_loading, p$lhs, p$rhs), "llf"),
    estimate = c(p$est, logLik(fit)),
    se = c(p$se, NA)
  ),
  "lavaan.csv", row.names = FALSE
)
