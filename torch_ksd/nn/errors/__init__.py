"""A density for the truth, given any estimator's answer and what else is known of it."""
