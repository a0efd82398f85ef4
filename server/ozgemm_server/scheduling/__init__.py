"""Who runs when: the host ledger, the queue for devices, and resident matrices."""
