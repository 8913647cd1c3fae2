"""Check a design's tubes, terminal sets and regulator."""
