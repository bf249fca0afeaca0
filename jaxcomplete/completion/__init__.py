"""Completions, margins and their results."""
