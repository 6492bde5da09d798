"""The format of the log, on standard error."""

import logging
import os

from gateway.model.reading import iso_time
from gateway.model.text import printable


class _Formatter(logging.Formatter):
    """One line for each message, whatever text a client or a file has put in it."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        level = "trace" if record.name == "gateway.trace" else record.levelname.lower()
        if _goes_to_journal() and level != "trace":  # the journal has its own times
            return f"{level}: {printable(record.message)}"
        return f"{iso_time(int(record.created * 1000))} {level}: {printable(record.message)}"


def _goes_to_journal() -> bool:
    """The variable is also inherited by terminals and scripts that send standard error elsewhere."""
    if stream := os.environ.get("JOURNAL_STREAM"):
        errors = os.fstat(2)
        return stream == f"{errors.st_dev}:{errors.st_ino}"
    return False


def start_logging(level: int = logging.INFO, *, trace: bool = False) -> None:
    """`level` is for the gateway's own messages; libraries speak only of errors."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logging.basicConfig(level=logging.ERROR, handlers=[handler], force=True)
    logging.getLogger("gateway").setLevel(level)
    logging.getLogger("gateway.trace").setLevel(logging.DEBUG if trace else logging.INFO)
