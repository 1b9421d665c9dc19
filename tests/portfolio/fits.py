"""What a fit took from its portfolio."""


def rows_used(result):
    return [model["rows_used"] for model in result.summary()["models"].values()]
