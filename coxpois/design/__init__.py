"""Tables and options turned into model-ready blocks."""
