"""A search that fails each request which an operation sends to the disk, in turn."""
