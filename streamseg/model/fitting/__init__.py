"""From a sample to a model: standardize, factorize, segment, and keep the ids."""
