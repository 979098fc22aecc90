"""An estimator's file against the truth: which rows belong together, and in which frames."""
