from collections.abc import Mapping, Sequence

from ncmad.arrays import Bytes, Counts, Flags, Numbers

def lay_out(
    drawn: Counts,
    first: int,
    senders: Sequence[int],
    present: Flags | None,
    heard_columns: Mapping[int, bytes],
    sources: int,
) -> tuple[Numbers, Bytes]:
    """The numbers and columns of the output packets of slots with these outcomes.

    `heard_columns` gives a slot's columns, end to end, for outcome << sources | the set heard.
    """
