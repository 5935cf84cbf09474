"""The method, as arrays in and arrays out: pool, score, factorize, segment."""
