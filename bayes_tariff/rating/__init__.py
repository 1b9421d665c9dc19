"""From the indicated tariff to premiums: the filing, its rate table, scoring and the exports."""
