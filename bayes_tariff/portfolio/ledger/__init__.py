"""From the lines of a claims ledger to claims, each on the policy that holds it."""
