"""A seeded search for writes that are lost, or wrongly refused, when space is short."""
