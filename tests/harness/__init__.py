"""Selecting, running and judging the numbered tests."""
