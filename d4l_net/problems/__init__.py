"""Losses, penalties and constraint sets, and the problems composed of them."""
