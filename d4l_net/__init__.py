"""Decentralized dictionary learning over one-way links that keep changing."""
