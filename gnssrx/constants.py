"""Physical constants shared by every stage."""

SPEED_OF_LIGHT_M_S = 299_792_458.0
L1_HZ = 1575.42e6
