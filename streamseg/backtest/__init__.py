"""Predicts each event of a log from its past alone, beside baselines."""
