"""Error-detecting and error-correcting codes."""
