"""Notices a metric's name that a script prints for more than one thing."""

import re
from collections import defaultdict
from collections.abc import Callable, Mapping

from torch_cmawm.search.running.command.reading.rows import NUMBER

_SPLITS = {
    "train": ("train", "training"),
    "val": ("val", "valid", "validation", "validating", "eval", "evaluation", "evaluating", "dev"),
    "test": ("test", "testing"),
}
_SPLIT_OF = {word: split for split, words in _SPLITS.items() for word in words}
SPLITS = "|".join(_SPLIT_OF)
_SPLIT, _NUMBER = re.compile(rf"(?<![a-z])(?:{SPLITS})(?![a-z])"), re.compile(NUMBER)
Kinds = Mapping[str, Mapping[object, str]]  # for a metric, each way it is given, with an example


def splits_in(text: str) -> list[str]:
    """Each word for a part of the data, as "train", "val" or "test"."""
    return [_SPLIT_OF[word] for word in _SPLIT.findall(text.lower())]


class Ambiguity:
    """A name such as `loss` may stand in the lines of both training and validation."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn = warn
        self._beside_the_score: defaultdict[str, dict[object, str]] = defaultdict(dict)
        self._elsewhere: defaultdict[str, dict[object, str]] = defaultdict(dict)
        self._headings: dict[object, str] = {}

    def note(self, kinds: Kinds, score: str | None, heading: str) -> None:
        """Of one line. `score` is its name if the line has it, and `heading` the line before."""
        for name, own in kinds.items():
            if len(known := (self._beside_the_score if score else self._elsewhere)[name]) < 2:
                known.update({**own, **known})
                self._check(name, known if score else {})
        if score and heading and len(self._headings) < 2:
            example = next(iter(kinds[score].values()))
            if not splits_in(example) and len(splits := set(splits_in(heading))) == 1:
                self._headings.setdefault(splits.pop(), f"{heading.strip()[-40:]} / {example}")
                self._check(score, self._headings)

    def finish(self) -> None:
        """A metric in the score's own line is the one that counts, whatever other lines have."""
        for name in self._elsewhere.keys() - self._beside_the_score.keys():
            self._check(name, self._elsewhere[name])

    def _check(self, name: str, kinds: Mapping[object, str]) -> None:
        if len(kinds) > 1:  # Numbers are masked, so that all trials give the same warning.
            first, second, *_ = (_NUMBER.sub("N", each) for each in kinds.values())
            self._warn(
                f"{name} is read from two kinds of line or place, {first!r} and {second!r}. If "
                "only one is meant, use a longer name, or metrics_from: {pattern: ...}"
            )
