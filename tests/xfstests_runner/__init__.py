"""Running a copy of xfstests that the user has built."""
