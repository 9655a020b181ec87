"""Penalised smooths: their weights estimated around an engine's fits."""
