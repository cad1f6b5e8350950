"""Independent random streams from one seed, so that changing one part of a scenario leaves the rest alone."""

import zlib

import numpy as np


def random_stream(seed: int, purpose: str, number: int = 0) -> np.random.Generator:
    return np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(zlib.crc32(purpose.encode()), number))
    )
