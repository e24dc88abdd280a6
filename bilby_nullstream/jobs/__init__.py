"""Running many seeded jobs on an executor, and resuming them."""
