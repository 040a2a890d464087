"""Crashes of ext4 that leave fast commits."""
