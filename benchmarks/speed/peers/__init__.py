"""The same job as others would do it. None of these imports streamseg."""
