# Rscript glmmtmb.R MODEL ROWS.csv REPEATS prints a line of seconds, then the estimates.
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

for (i in seq_len(as.integer(arguments[3]))) cat(system.time(fit <- run())[["elapsed"]], "")
estimates <- fixef(fit)$cond[-1]
if (arguments[1] == "motorcycle_tweedie") estimates["power"] <- family_params(fit)
cat(sprintf("\n%s %.10g", names(estimates), estimates))
