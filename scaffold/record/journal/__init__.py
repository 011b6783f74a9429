"""The journal: one SQLite file from which runs resume and replay. `docs/journal.md` has the format."""

from .keys import call_id
from .reader import FrameRecord, JournalReader, RunRecord, StepRecord
from .runs import recording, retire

__all__ = ["FrameRecord", "JournalReader", "RunRecord", "StepRecord", "call_id", "recording", "retire"]
