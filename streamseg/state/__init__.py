"""What is remembered: ids, observations, pooled counts, accumulators, checkpoints."""
