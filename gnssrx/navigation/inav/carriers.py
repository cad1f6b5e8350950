"""What differs between I/NAV on E1-B and on E5b."""

from typing import NamedTuple


class Carrier(NamedTuple):
    name: str  # as in the names of its health flags
    page_start_s: int  # modulo a page's two seconds
    schedule: tuple[int, ...]  # the word in each page of a minute
    secondary_sync: tuple[int, ...]  # the patterns that end its pages, in turn


E1B = Carrier(
    "E1-B",
    1,
    (
        *(2, 4, 6, 7, 8, 17, 19, 16, 0, 0, 1, 3, 5, 0, 16),
        *(2, 4, 6, 9, 10, 18, 20, 16, 0, 0, 1, 3, 5, 0, 16),
    ),
    (0x04, 0x2B, 0x2F),
)
E5B = Carrier(
    "E5b",
    0,
    (
        *(1, 3, 5, 7, 8, 0, 0, 0, 0, 0, 2, 4, 6, 0, 0),
        *(1, 3, 5, 9, 10, 0, 0, 0, 0, 0, 2, 4, 6, 0, 0),
    ),
    (0xFD,),
)
