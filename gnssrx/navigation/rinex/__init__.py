"""RINEX navigation files."""
