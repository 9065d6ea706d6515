"""Readers, patches and the model file."""
