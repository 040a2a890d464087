# SPDX-License-Identifier: GPL-2.0
"""The benchmark. cases.py says what is measured and what has to hold."""
