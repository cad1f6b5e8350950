"""How files store samples and metadata."""
