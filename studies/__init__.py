"""What turns the specs in models/ into reports/. It is no part of the installed package."""
