"""Schedules: who may send to whom in each round."""
