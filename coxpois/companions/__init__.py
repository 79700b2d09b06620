"""Area-level and sampling methods that stand beside the Cox model."""
