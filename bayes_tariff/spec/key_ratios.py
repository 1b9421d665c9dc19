"""The key ratios that a spec can model. Each is an amount over a weight."""

from dataclasses import dataclass


@dataclass(frozen=True)
class KeyRatio:
    amount: str
    weight: str
    title: str
    unit: str  # of a base rate
    weight_is_offset: bool = False  # R fits its amount, with the log of the weight as an offset

    @property
    def axis(self) -> str:
        """Its unit, as a figure names it."""
        return f"{self.amount} / {self.weight}".replace("large", "large claims")

    @property
    def is_count(self) -> bool:
        """Whether its amount is a number of claims, and not money."""
        return self.amount != "cost"


KEY_RATIOS = {
    "frequency": KeyRatio(
        "claims", "exposure", "Frequency", "claims per unit of exposure", weight_is_offset=True
    ),
    "severity": KeyRatio("cost", "claims", "Severity", "per claim"),
    "pure_premium": KeyRatio("cost", "exposure", "Pure premium", "per unit of exposure"),
    "loss_ratio": KeyRatio("cost", "premium", "Loss ratio", "per unit of premium"),
    "large_claims": KeyRatio("large", "claims", "Share of large claims", "as odds"),
}
TWO_PARTS = ("frequency", "severity")
PURE_PREMIUM = "pure_premium"
