"""What the numbered tests, the harness and the demo share."""
