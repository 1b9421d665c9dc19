"""Build the portfolio: join the ledger, merge claim-free policies, code levels and cap claims."""
