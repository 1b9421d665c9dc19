"""The program bayes-tariff."""

import gc

from bayes_tariff.api.commands import app


def main() -> None:
    # The libraries make millions of objects that last to the end. Python would keep searching them
    # for garbage, and once more on the way out, which adds seconds to a command.
    gc.set_threshold(100_000)
    try:
        app(prog_name="bayes-tariff")
    finally:
        gc.freeze()


if __name__ == "__main__":
    main()
