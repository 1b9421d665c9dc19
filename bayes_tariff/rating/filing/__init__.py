"""From the indicated tariff to the one that is filed: all that depends on [tariff] and [current].

`filed_result` adds it to a result. `refiling` takes it off again, to file under other rules.
"""
