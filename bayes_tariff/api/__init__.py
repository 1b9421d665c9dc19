"""The public functions and their results. `bayes_tariff` itself exports them."""
