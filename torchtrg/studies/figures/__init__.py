"""What `plots` draws with: its tables, its words and its figure."""
