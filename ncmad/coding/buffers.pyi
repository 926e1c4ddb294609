from ncmad.arrays import Bytes

def table(rows: int, width: int) -> Bytes:
    """An uninitialised table, whose memory returns to the pool when its last view dies."""
