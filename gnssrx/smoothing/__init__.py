"""Phase, Doppler and delay estimated from the correlation record."""
