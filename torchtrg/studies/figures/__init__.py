"""What `plots` draws with: its tables, its words, its panels and its figure."""
