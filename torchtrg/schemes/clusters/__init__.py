"""The cluster expansion about self-consistent messages. `docs/architecture.md` has a guide."""
