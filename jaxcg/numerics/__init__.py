"""Arithmetic that every layer shares."""
