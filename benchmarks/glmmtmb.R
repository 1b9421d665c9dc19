# Rscript glmmtmb.R MODEL ROWS.csv times a fit for each line of input, then prints the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(glmmTMB))
rows <- read.csv(arguments[2], stringsAsFactors = TRUE)

if (arguments[1] == "motorcycle_tweedie") {
  for (name in c("zon", "mcklass", "vehicle_age", "bonus")) rows[[name]] <- factor(rows[[name]])
  run <- function() glmmTMB(
    I(skadkost / duration) ~ zon + mcklass + vehicle_age + bonus, rows,
    family = tweedie(), dispformula = ~ offset(-log(duration))
  )
} else {
  run <- function() glmmTMB(
    nclaims ~ coverage + fuel + bm + ageph + (1 | postcode) + offset(log(expo)), rows,
    family = poisson()
  )
}

turns <- file("stdin", "r")
while (length(readLines(turns, 1))) {
  cat("seconds", system.time(fit <- run())[["elapsed"]], "\n")
  flush(stdout())
}
estimates <- fixef(fit)$cond[-1]
if (arguments[1] == "motorcycle_tweedie") estimates["power"] <- family_params(fit)
cat(sprintf("%s %.10g\n", names(estimates), estimates), sep = "")
