"""From a portfolio to the indicated tariff: both routes, the check between them, and the rates."""
