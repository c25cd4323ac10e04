"""Error bars, and runs that go on until these are short enough."""
