# Rscript bam.R MODEL ROWS.csv THREADS times a fit for each line of input, then prints premiums.
arguments <- commandArgs(trailingOnly = TRUE)
suppressPackageStartupMessages(library(mgcv))
rows <- data.table::fread(arguments[2], stringsAsFactors = TRUE, data.table = FALSE)
for (name in intersect(names(rows), c("VehPower", "postcode", "r1", "r2", paste0("f", 1:10)))) {
  rows[[name]] <- factor(rows[[name]])
}

if (arguments[1] == "french_richer_terms") { # one factor for each pair is bam's quickest form
  rows <- transform(
    rows,
    BonusLevel = factor(BonusMalus),
    BrandPower = interaction(VehBrand, VehPower, drop = TRUE),
    RegionGas = interaction(Region, VehGas, drop = TRUE)
  )
}

curves <- function(...) paste0("s(", c(...), ", bs = 'cr')", collapse = " + ")
french <- paste(
  curves("DrivAge", "VehAge", "BonusMalus"),
  "+ LogDensity + Area + VehPower + VehBrand + VehGas + Region"
)
fit <- function(left, right, family, data = rows) {
  if (is.null(data$weight)) data$weight <- 1
  bam(
    as.formula(paste(left, "~", right)), family, data,
    weights = weight, discrete = TRUE, nthreads = as.integer(arguments[3]), gc.level = 0
  )
}
counts <- function(family) fit("ClaimNb", paste(french, "+ offset(log(Exposure))"), family)

run <- switch(arguments[1],
  french_frequency = function() list(counts(poisson())),
  french_negative_binomial = function() list(counts(nb())),
  french_richer_terms = function() {
    right <- paste(
      curves("DrivAge", "VehAge", "BonusMalus", "Density"),
      "+ s(BonusLevel, bs = 're') + Area + VehPower + VehBrand + VehGas + Region",
      "+ s(BrandPower, bs = 're') + s(RegionGas, bs = 're') + offset(log(Exposure))"
    )
    list(fit("ClaimNb", right, poisson()))
  },
  french_tweedie = function() {
    list(fit("I(Capped / Exposure)", french, tw(), transform(rows, weight = Exposure)))
  },
  french_two_parts = function() {
    claimants <- transform(rows[rows$ClaimNb > 0, ], weight = ClaimNb)
    list(counts(poisson()), fit("I(Capped / ClaimNb)", french, Gamma("log"), claimants))
  },
  belgium_frequency = function() {
    right <- "coverage + fuel + bm + ageph + s(postcode, bs = 're') + offset(log(expo))"
    list(fit("nclaims", right, poisson()))
  },
  twenty_terms = function() { # bam has no monotone term, so a free curve stands in
    right <- paste(
      curves(paste0("s", 1:5), "bonus"), "+ s(r1, bs = 're') + s(r2, bs = 're') + x1 + x2 +",
      paste0("f", 1:10, collapse = " + "), "+ offset(log(exposure))"
    )
    list(fit("claims", right, poisson()))
  }
)

turns <- file("stdin", "r")
while (length(readLines(turns, 1))) {
  cat("seconds", system.time(fits <- run())[["elapsed"]], "\n")
  flush(stdout())
}
first <- transform(rows[1:1000, ], Exposure = 1, expo = 1, exposure = 1)
premiums <- Reduce(`*`, lapply(fits, predict, first, type = "response", discrete = FALSE))
cat(sprintf("%d %.10g\n", 0:999, premiums), sep = "")
