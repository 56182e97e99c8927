"""Helpers that every layer shares: tensors, checks, plain data and compiled code."""
