"""The figures of each paper. A module's `charts(runner)` yields them, and bears its study's name."""
