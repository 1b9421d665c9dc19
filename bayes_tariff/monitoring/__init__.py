"""New experience against a saved fit: by model, factor and level, with intervals and flags.

`review` is the way in. The `reading` of the file and its `new_levels` come first. For each of the
`breakdowns`, `model_table` then sets the actual against its `expectation`, and adds the `flags`.
"""
