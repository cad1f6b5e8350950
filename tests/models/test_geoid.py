import subprocess

import numpy as np

from gnssrx.models.geoid import geoid_height_m


def test_agrees_with_proj_at_random_places(program):
    rng = np.random.default_rng(0)
    latitude = np.append(np.degrees(np.arcsin(rng.uniform(-1, 1, 1000))), [90, -90, 0, 0, 10])
    longitude = np.append(rng.uniform(-180, 180, 1000), [0, 0, 180, -180, 179.9])
    places = "".join(f"{east} {north} 0 0\n" for east, north in zip(longitude, latitude, strict=True))
    command = [program("cct"), "-d", "3", "+proj=vgridshift", "+grids=egm96_15.gtx", "+multiplier=1"]
    output = subprocess.run(command, input=places, capture_output=True, text=True, check=True).stdout
    error_m = geoid_height_m(latitude, longitude) - np.loadtxt(output.splitlines(), usecols=2)
    assert np.sqrt(np.mean(error_m**2)) < 0.15
    assert np.abs(error_m).max() < 2
