"""The words that each report explains, so that it can be read without the manual."""

_BAND = {
    "Band for chance": "Where the actual amount should fall {level} of the time if the expected "
    "one is right. A few dots fall outside it by chance. A hollow dot has too few claims to tell "
    "anything.",
}
_OF_FIT = {
    "Relativity": "What a level multiplies the rate by, with all other factors held. 1.20 is 20% "
    "above the factor's base level or, for a random factor, above the population.",
    "Base rate": "The rate of a policy whose relativities are all 1.",
    "Posterior": "The estimate that weighs the data together with a prior, which pulls levels with "
    "few claims towards the others. The tariff uses it.",
    "Interval": "Given the model, the true value lies within it with a probability of {level}. A "
    "wide one marks a level with few claims.",
    "Classical GLM": "The estimate of an ordinary GLM or mixed model, for comparison. Where there "
    "are many claims the two agree.",
    "Typical change": "How far a factor moves premiums: the rise that goes with one standard "
    "deviation of the log of its relativities over the portfolio, with any interactions. It puts "
    "the factors in order.",
    **_BAND,
}
_OF_COMPARISON = {
    "Spec": "One of the models that are compared.",
    "Score (elpd)": "How well a spec predicts policies that it was not fitted to: the log of the "
    "probability that it gives to what happened, summed over them. Higher is better. Only "
    "differences have a meaning.",
    "Leave-one-out": "Each policy is predicted from all the others, by the approximation PSIS-LOO. "
    "It decides the order.",
    "k-fold": "The spec is fitted again to parts of the portfolio, and predicts the rest, which is "
    "then held out. It checks leave-one-out, and gives the figures.",
    "More than noise": "A difference in score that is above 4, and above twice its standard error. "
    "The standard error follows ±. Within noise, prefer the simpler spec.",
    "Deviance": "The usual measure of a GLM's misfit. Lower is better.",
    "Gini": "How well the predictions put the policies in order of risk. Higher is better.",
    **_BAND,
}
_OF_MONITORING = {
    "Expected": "What the fitted model predicts for the new policies, with their own mix of "
    "business.",
    "Predictive interval": "Where the actual amount should fall {level} of the time if nothing has "
    "changed. It holds both chance and what the fit does not know. A hollow dot has too few claims "
    "to tell anything.",
    "Flag": "A departure too large to be chance, given how many levels are looked at. A level that "
    "is only outside its interval is no finding.",
}
_OF_SUGGESTION = {
    "Training, validation and test rows": "Three parts of the portfolio. The first picks each "
    "step, the second must bear it out, and the third only measures the result.",
    "Deviance": "The usual measure of a GLM's misfit. Lower is better.",
    "Gain": "A fall in the deviance of rows that were not fitted. Its standard error follows ±.",
    "Evidence": "How much more probable the data are with a term than without it, as a logarithm.",
    "Importance": "The rise in the test rows' deviance when a factor is shuffled among them.",
}
_BY_REPORT = {
    "fit": _OF_FIT,
    "comparison": _OF_COMPARISON,
    "monitoring": _OF_MONITORING,
    "suggestion": _OF_SUGGESTION,
}


def meanings(report: str, level: float = 0.95) -> dict[str, str]:
    """`level` is that of the report's intervals."""
    percent = f"{100 * level:g}%"
    return {word: text.format(level=percent) for word, text in _BY_REPORT[report].items()}
