"""Defaults, and limits on what a user or a peer can make grow. docs/limits.md lists them."""

DECODERS = ("bp-sub", "bp-bp", "bp-ge", "inactivation")
DEFAULT_DECODER = "inactivation"
DEFAULT_K = 1024
DEFAULT_PACKET_SIZE = 1280

MAX_SOURCES = 16
MAX_SOURCE_NAME = 32
MAX_K = 1 << 20
MAX_LIVE_K = 1 << 16
MIN_PACKET_SIZE = 16
MAX_PACKET_SIZE = 1 << 14
MAX_BLOCK_BYTES = 1 << 27
MAX_DEGREE = 65535
MAX_DEGREE_TERMS = 256
# The dense system takes u * u / 4 bytes over GF(2), and eight times that over other fields.
MAX_INACTIVATIONS = 16384
MAX_INACTIVATIONS_NONBINARY = 8192

MAX_OPEN_GENERATIONS = 8
MAX_UNSTORED_BLOCKS = 16
MAX_GRANT_SLOTS = 1024
MAX_WINDOW_SLOTS = 4096
MAX_FILE_BYTES = 1 << 48
MAX_NAME_BYTES = 4096
MAX_TEXT_FILE_BYTES = 1 << 28
