"""A GNSS software receiver for recorded BOC signals, with Cramér-Rao diagnostics."""
