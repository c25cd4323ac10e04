"""Names that earlier releases had at these paths. Programs may still import them from here."""
