"""The format of the log, on standard error."""

import logging
import os

from gateway.model.reading import iso_time


class _Formatter(logging.Formatter):
    """One line for each message, whatever text a client or a file has put in it."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        text = record.message
        if not text.isprintable():
            text = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)
        level = "trace" if record.name == "gateway.trace" else record.levelname.lower()
        if _goes_to_journal() and level != "trace":  # the journal has its own times
            return f"{level}: {text}"
        return f"{iso_time(int(record.created * 1000))} {level}: {text}"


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
