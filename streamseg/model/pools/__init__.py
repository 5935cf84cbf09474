"""The pooled models: their descriptions, their counts, and the scores under them."""
