"""Source, phy and sink in a program's own event loop. docs/asyncio.md states the promises."""
