import numpy as np

from gnssrx.fec.crc import append_crc, crc24q, passes_crc


def test_gives_the_published_check_value():
    bits = np.unpackbits(np.frombuffer(b"123456789", np.uint8))
    assert np.packbits(crc24q(bits)).tobytes().hex() == "cde703"


def test_catches_every_single_error_in_a_block_of_odd_length():
    block = append_crc(np.random.default_rng(1).integers(0, 2, 197))
    assert passes_crc(block)
    assert not passes_crc(block ^ np.eye(len(block), dtype=int)).any()


def test_refuses_a_block_of_zeros():
    assert not passes_crc(np.zeros(220, np.uint8))
