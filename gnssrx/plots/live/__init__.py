"""The live view. Its window has a process of its own, so that drawing never holds up the receiver."""
