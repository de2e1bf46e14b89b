"""Filling in missing entries."""
