"""Files and streams to blocks of samples."""
