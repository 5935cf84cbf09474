"""Compiled building blocks: kernels, growable arrays and dense ids."""
