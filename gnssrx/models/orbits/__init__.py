"""Where the satellites are and what their clocks read, from any source."""
