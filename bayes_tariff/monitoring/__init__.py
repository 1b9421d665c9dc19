"""New experience against a saved fit: by model, factor and level, with intervals and flags."""
