"""What a trial's code prints and warns of, on its way to the driver."""

from collections import Counter
from typing import NamedTuple

TRIAL_BYTES = 1 << 20  # Kept of what one trial prints: ten thousand lines or so.
_PER_PLACE = 5  # Warnings from one line of code. More are likely to differ only in a number.


class Notice(NamedTuple):
    """A warning that is given once, however many trials and processes meet it."""

    text: str
    place: str


class Notices:
    """Tells a new notice from one that has been given."""

    def __init__(self) -> None:
        self._texts, self._places = set[str](), Counter[str]()

    def is_new(self, notice: Notice) -> bool:
        """True once for each text, and only a few times for each place."""
        if notice.text in self._texts or self._places[notice.place] >= _PER_PLACE:
            return False
        self._texts.add(notice.text)
        self._places[notice.place] += 1
        return True
