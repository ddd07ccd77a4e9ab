"""Matches the columns of a data frame, by name, to those that a model was fitted to."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

from emjax.core.errors import AbsentColumnsError, DataWarning, warn
from emjax.core.types import DataLike

Names = tuple[Hashable, ...]

# A message lists no more names than this.
_MOST_SHOWN = 8


class Match(NamedTuple):
    """How the columns of a frame correspond to the expected ones.

    Attributes:
        positions: where each expected column is in the frame, in the expected order.
        absent: the names that the model needs and the frame lacks.
        renamed: pairs of a name in the frame and the expected name that it is taken for.
        extra: the names in the frame that were not expected.
    """

    positions: list[int]
    absent: Names = ()
    renamed: tuple[tuple[Hashable, Hashable], ...] = ()
    extra: Names = ()

    @classmethod
    def of(cls, names: Names, expected: Names, used: Sequence[int] | None = None) -> "Match":
        """Pair equal names, and then the rest in order if there are as many on each side.

        ``used`` holds the positions in ``expected`` of the columns that the model reads, if it
        ignores the others. Those others may then be absent, and extra ones are no surprise.
        """
        # Pair equal names. A name that is repeated is paired in the order of its occurrences.
        places: dict[Hashable, deque[int]] = defaultdict(deque)
        for position, name in enumerate(names):
            places[name].append(position)
        found = {j: places[name].popleft() for j, name in enumerate(expected) if places[name]}
        spare = sorted(position for unclaimed in places.values() for position in unclaimed)

        # Pair the remaining names by position, if equally many remain on each side.
        wanted = list(range(len(expected)))
        needed = wanted if used is None else sorted(used)
        if len(found) < len(expected) and len(names) != len(expected):
            wanted = needed
        lacking = [j for j in wanted if j not in found]
        if lacking and not (len(names) == len(wanted) and len(spare) == len(lacking)):
            return cls([], absent=tuple(expected[j] for j in lacking))
        guessed = dict(zip(lacking, spare, strict=False))
        found |= guessed
        return cls(
            [found[j] for j in wanted],
            renamed=tuple((names[guessed[j]], expected[j]) for j in needed if j in guessed),
            extra=tuple(names[i] for i in spare) if used is None and not lacking else (),
        )

    def report(self, argument: str, source: str = "the model was fitted to") -> None:
        """Refuse absent columns, and warn of renamed or extra ones."""
        if self.absent:
            raise AbsentColumnsError(
                f"{argument} lacks {_columns(self.absent)}, which {source}. Columns are matched "
                "by name, so check the spelling."
            )
        if self.renamed:
            pairs = _listed(f"{name!r} is taken for {known!r}" for name, known in self.renamed)
            warn(
                f"{argument} does not have the column names that {source}. Going by position, "
                f"{pairs}. Rename the columns, or pass an array, to confirm this.",
                DataWarning,
            )
        if self.extra:
            warn(
                f"Ignoring {_columns(self.extra)} in {argument}: not among the columns that "
                f"{source}. Select those columns to confirm this.",
                DataWarning,
            )


def is_frame(values: DataLike) -> bool:
    """Whether ``values`` is a pandas or polars data frame, without importing either."""
    return hasattr(values, "columns") and hasattr(values, "to_numpy")


def column_names(values: DataLike) -> Names | None:
    """Return the names in a frame or in the first of a list of frames, and otherwise None."""
    first = values[0] if _is_list_of_frames(values) else values
    return tuple(first.columns) if is_frame(first) else None


def matched_names(values: DataLike, expected: Names | None) -> Names | None:
    """Return the names that the columns of ``values`` will have after `match_frames`."""
    names = column_names(values)
    if not names or not expected:
        return names
    return tuple(names[j] for j in Match.of(names, expected).positions)


def match_frames(values: DataLike, expected: Names | None, argument: str) -> DataLike:
    """Select the ``expected`` columns, in order, of a frame or frames. Arrays pass unchanged."""
    names = column_names(values)
    if not names or not expected:
        return values
    match = Match.of(names, expected)
    match.report(argument)
    return take_columns(values, match.positions)


def take_columns(values: DataLike, positions: list[int], renamed: Names | None = None) -> DataLike:
    """Select columns of a frame, or of each frame in a list, and optionally rename them."""
    names = column_names(values) or ()
    if positions == list(range(len(names))) and renamed in (None, names):
        return values
    chosen = tuple(names[j] for j in positions)

    def take(frame: DataLike) -> DataLike:
        if not is_frame(frame):
            return frame
        match = Match.of(tuple(frame.columns), names)
        if match.absent or match.renamed:
            return frame  # `read_sequences` refuses this frame later, and says which one it is.
        indexer = frame.iloc if hasattr(frame, "iloc") else frame  # pandas, or else polars.
        taken = indexer[:, [match.positions[j] for j in positions]]
        taken.columns = list(renamed or chosen)
        return taken

    return take(values) if is_frame(values) else [take(frame) for frame in values]


def _is_list_of_frames(values: DataLike) -> bool:
    return isinstance(values, list | tuple) and len(values) > 0 and is_frame(values[0])


def _columns(names: Names) -> str:
    return f"the column{'s' * (len(names) > 1)} {_listed(map(repr, names))}"


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f" and {len(items) - _MOST_SHOWN} more" if len(items) > _MOST_SHOWN else ""
    return ", ".join(items[:_MOST_SHOWN]) + more
