"""From draws to a tariff: its tables, its rates, scoring, and the saved form. No PyMC here."""
