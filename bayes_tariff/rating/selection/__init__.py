"""From the indicated rates to the nearest table that meets the rules of [tariff].

With w a cell's weight, μ its indicated rate and ν its selected one, the *distance* is

    D = 2 Σ w (μ log(μ/ν) − μ + ν).

That is by how much the expected Poisson deviance of ν exceeds that of μ, if μ is the mean. It is
the deviance whose optimum balances: where no rule binds, each group pays what is indicated for it.

`rule_by_rule` is the way in. Within the `bounds` that the rules set, `table` fits the rates by
`marginal_totals`, and `regrouping` seeks the `groups`, which are `runs` or `territories`.
"""
