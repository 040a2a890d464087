"""Crash replay: record a workload's writes, and judge the disks that a power cut could leave."""
