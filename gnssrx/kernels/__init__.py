"""Compiling, vectors, small matrices and Fourier transforms: speed, and nothing about GNSS."""
