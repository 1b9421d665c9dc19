"""From the indicated tariff to the one that is filed: all that depends on [tariff] and [current].

`steps.file_tariff` makes the `Filing`. Another filing starts again from the same indicated tariff.
"""
